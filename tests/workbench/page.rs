use serde_json::json;

use crate::browser::Browser;
use crate::client::{Server, eventually};
use crate::support::{ALONE, ENDLESS};

#[test]
fn the_page_works_in_a_browser() {
    let server = Server::start(ALONE, &["--timeout", "1h"]);
    let browser = Browser::open(&server.url);
    browser.find("//option[.='taint']");
    browser.click("//button[.='Run']");
    browser.click("//table[@id='answers']//summary[starts-with(., '(via \"query\"')]");
    browser.find("//table[@id='answers']//details/details/summary[starts-with(., '(via \"name\"')]");
    browser.click("//button[.='why']");
    browser.find("//div[@id='why']//div[starts-with(., '(sink \"run_sql\")')]/span[contains(., 'given')]");
    browser.find("//div[@id='strata']//*[name()='text' and contains(., 'injection/2')]");

    let lines = "const range = new Range(); return [...document.querySelectorAll('#rules th')]\
        .map((cell) => (range.selectNodeContents(cell), range.getClientRects().length))";
    assert_eq!(browser.script(lines), json!([1, 1, 1, 1, 1]));

    browser.run("(a 1)\n[(a x) --> (b x oops)]");
    browser.find("//span[contains(@class, 'cm-lintRange-error') and .='oops']");

    browser.find("//span[@class='keyword' and .='-->']");
    assert_eq!(
        browser.script("return [...document.querySelectorAll('.cm-matchingBracket')].map((it) => it.textContent)"),
        json!(["[", "]"])
    );
    // The editor's own styles have passed the page's policy.
    assert_eq!(browser.script("return getComputedStyle(document.querySelector('.cm-scroller')).display"), "flex");

    browser.run("(n {range 0 70} \"<img src=x><b>bold</b>\")");
    browser.click("//nav/button[starts-with(., 'n/2')]");
    browser.find("//span[.='1 to 50 of 70']");
    browser.click("//button[.='Next']");
    browser.find("//tr[td[1]='69' and td[2]='\"<img src=x><b>bold</b>\"']");
    assert_eq!(browser.script("return document.querySelectorAll('td img, td b').length"), 0);

    browser.run(ENDLESS);
    browser.find("//span[@id='status' and contains(., ' facts')]");
    browser.click("//button[.='Stop']");
    browser.find("//span[@id='status' and starts-with(., 'Stopped')]");
    browser.click("//nav/button[starts-with(., 'n/2')]");
    browser.find("//span[.='1 to 50 of 70']");

    browser.write("[(edge x y) --> (back y x)]");
    browser.post("refresh", json!({}));
    browser.find("//div[@role='textbox' and .='[(edge x y) --> (back y x)]']");
    browser.script(
        "const dataTransfer = new DataTransfer(); dataTransfer.items.add(new File(['1,=x\\n2,y\\n'], 'edge (1).csv'));\
         document.querySelector('.cm-content').dispatchEvent(new DragEvent('drop', { dataTransfer, bubbles: true, cancelable: true }))",
    );
    browser.click("//nav/button[starts-with(., 'back/2')]");
    browser.find("//span[.='1 to 2 of 2']");
    browser.click("//button[.='Download']");
    let saved = browser.profile.path("downloads/back.csv");
    eventually("it is saved", || std::fs::read_to_string(&saved).is_ok_and(|text| text == "\"'=x\",1\ny,2\n"));
}
