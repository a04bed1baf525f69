//! Calls a program's functors, which are C functions in shared libraries, and the functions that its host has
//! registered. Internal to `slog-jit`: nothing here is a stable API.

mod registered;
mod tables;

use std::collections::BTreeMap;
use std::ffi::{CStr, CString, c_char};
use std::path::PathBuf;
use std::sync::Arc;

use libloading::Library;
use slog_frontend::builtin::Builtin;
use slog_frontend::core::{Convention, Functor, MOST_FLOAT_PARAMETERS, MOST_PARAMETERS, Program};
use slog_frontend::intrinsic::{Answer, Primitive, bits, float_bits};
use slog_frontend::symbol::{self, Ordinals};
use slog_frontend::term::{Terms, Value};
use slog_frontend::text::Datum;

pub use registered::{Body, register};

/// What a program's built-ins need beyond their operands.
#[derive(Default)]
pub struct Host {
    functors: Vec<Functor>,
    /// By functor, or 0 if it was not found. That is an error only once it is called.
    pub addresses: Vec<usize>,
    /// Why libraries could not be loaded.
    troubles: Vec<String>,
    pub ordinals: Ordinals,
    registered: BTreeMap<u32, Arc<Body>>,
}

/// Loads the first of some files that can be. It stays loaded, since it may have handed out pointers or started threads.
fn load(paths: &[PathBuf]) -> Result<&'static Library, String> {
    // SAFETY: the user has asked for this library's code to be run.
    let open = |path| unsafe { Library::new(path) }.map(|library| &*Box::leak(Box::new(library)));
    let path = paths.iter().find(|path| path.is_file()).or(paths.last()).ok_or("a library has no name")?;
    open(path).map_err(|error| error.to_string())
}

/// Integers and floats travel in separate registers, and the caller clears the stack, under the System V and the Arm
/// conventions. So one signature that has enough of both serves every functor.
#[rustfmt::skip]
type Function<R> = unsafe extern "C" fn(
    i64, i64, i64, i64, i64, i64, i64, i64, i64, i64, i64, i64, i64, i64, i64, i64,
    f64, f64, f64, f64, f64, f64, f64, f64,
) -> R;

/// # Safety
/// The address is that of a function which takes the first few of each, and returns an `R`.
unsafe fn invoke<R>(address: usize, i: [i64; MOST_PARAMETERS + 2], f: [f64; MOST_FLOAT_PARAMETERS]) -> R {
    // SAFETY: the caller's promise.
    unsafe {
        std::mem::transmute::<usize, Function<R>>(address)(
            i[0], i[1], i[2], i[3], i[4], i[5], i[6], i[7], i[8], i[9], i[10], i[11], i[12], i[13], i[14], i[15], f[0],
            f[1], f[2], f[3], f[4], f[5], f[6], f[7],
        )
    }
}

fn padded<T: Copy + Default, const N: usize>(values: &[T]) -> [T; N] {
    std::array::from_fn(|at| values.get(at).copied().unwrap_or_default())
}

impl Host {
    pub fn of(program: &Program) -> Self {
        let wanted = program.libraries.iter().filter(|_| !program.functors.is_empty());
        let loaded = Vec::from_iter(wanted.map(|paths| load(paths)));
        let address = |functor: &Functor| {
            // SAFETY: only the address is taken.
            let find = |library: &&Library| unsafe { library.get::<usize>(functor.name.as_bytes()) }.ok().map(|it| *it);
            loaded.iter().flatten().find_map(find).unwrap_or(0)
        };
        let rules = program.rules().chain(program.computed.iter().flat_map(|it| &it.rules));
        let registered = rules.flat_map(|rule| rule.calls()).filter_map(|call| match call.builtin()? {
            Builtin::Registered(function) => Some((function.number, registered::find(function.number)?)),
            _ => None,
        });
        Self {
            registered: registered.collect(),
            addresses: program.functors.iter().map(address).collect(),
            functors: program.functors.clone(),
            troubles: loaded.into_iter().filter_map(Result::err).collect(),
            ordinals: Ordinals::new(&program.symbols),
        }
    }

    /// As a [`Body`] is called.
    pub fn call_registered(
        &self,
        number: u32,
        terms: &Terms,
        inputs: &[Value],
        text: &mut String,
    ) -> Result<Option<Answer>, String> {
        self.registered.get(&number).ok_or("this function is not registered in this process")?(terms, inputs, text)
    }

    /// Nothing, if an operand is of the wrong type. A symbol is written to `text`.
    pub fn call(&self, index: usize, inputs: &[Datum<&str>], text: &mut String) -> Result<Option<Answer>, String> {
        let (Functor { name, parameters, result, convention }, address) =
            (&self.functors[index], self.addresses[index]);
        if address == 0 && matches!(convention, Convention::Plain | Convention::Stateful) {
            let causes: String = self.troubles.iter().map(|cause| format!(" ({cause})")).collect();
            return Err(format!(
                "no library has the functor `{name}`{causes}: name one with -l, and its folder with -L"
            ));
        }
        let is_plain = *convention == Convention::Plain;
        let (mut integers, mut floats, mut strings) = (Vec::new(), Vec::new(), Vec::new());
        if *convention == Convention::Stateful {
            integers.extend(tables::addresses());
        }
        for (parameter, input) in parameters.iter().zip(inputs) {
            match (parameter, input) {
                (Primitive::Symbol, Datum::Str(text)) if is_plain => {
                    let bytes = symbol::to_bytes(text);
                    strings.push(
                        CString::new(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).unwrap_or_default(),
                    );
                    integers.extend(strings.last().map(|string| string.as_ptr() as i64));
                }
                (Primitive::Symbol, Datum::Str(text)) => integers.push(tables::encode(&symbol::to_bytes(text))),
                (Primitive::Float, &Datum::Number(x)) if is_plain => floats.push(f64::from_bits(bits(x) as u64)),
                (own, &Datum::Number(number)) if *own != Primitive::Symbol => integers.push(bits(number)),
                _ => return Ok(None),
            }
        }
        let invalid = |what: &str| format!("the functor `{name}` gave no {what}");
        // SAFETY: the program's declaration says what the function takes and returns, as it does for Soufflé.
        let word = unsafe {
            match convention {
                Convention::Pack => tables::pack(&integers),
                Convention::Unpack(field) => tables::field(integers[0], *field).ok_or_else(|| invalid("record"))?,
                _ if is_plain && *result == Primitive::Float => {
                    float_bits(invoke(address, padded(&integers), padded(&floats)))
                }
                _ => invoke(address, padded(&integers), padded(&floats)),
            }
        };
        if *result != Primitive::Symbol {
            return Ok(Some(Answer::Number(result.number(word))));
        }
        // SAFETY: as above, and a symbol is returned as a C string.
        let string = || (word != 0).then(|| unsafe { CStr::from_ptr(word as *const c_char) }.to_bytes());
        *text = symbol::from_bytes(
            if is_plain { string() } else { tables::decode(word) }.ok_or_else(|| invalid("symbol"))?,
        )
        .into();
        Ok(Some(Answer::Text))
    }
}
