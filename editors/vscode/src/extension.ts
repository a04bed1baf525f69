import { type ExtensionContext, workspace } from "vscode";
import { LanguageClient } from "vscode-languageclient/node";

export async function activate(context: ExtensionContext): Promise<void> {
  const settings = workspace.getConfiguration("slog-jit");
  const server = { command: settings.get("command", "slog-jit"), args: ["lsp", ...settings.get<string[]>("flags", [])] };
  const files = workspace.createFileSystemWatcher("**/*.{slog,dl,project}");
  const client = new LanguageClient("slog-jit", server, {
    documentSelector: ["slog", "souffle"].flatMap((language) => ["file", "untitled"].map((scheme) => ({ language, scheme }))),
    synchronize: { fileEvents: files },
  });
  context.subscriptions.push(files, client);
  await client.start();
}
