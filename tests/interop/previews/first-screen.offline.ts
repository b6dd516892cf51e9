// On a phone, a call's danger and both buttons show without scrolling. With SCREENSHOTS=folder, each screen is
// saved there. The README's picture is `write.png`.
import assert from "node:assert/strict";
import { join } from "node:path";
import { test, type TestContext } from "node:test";
import axe from "axe-core";
import type { Action } from "../browser/support/agent.ts";
import { button, linkIn, newBrowser, pair, PHONE, sees } from "../browser/support/chromium.ts";
import { listed, open, PLAYWRIGHT, Project, site } from "./project.ts";

const SCREENSHOTS = process.env["SCREENSHOTS"];
const viewport = { width: 390, height: 844 };

/** `danger` must be the first thing said. `evidence` are selectors with the text that they must show. */
async function look(
  t: TestContext,
  project: Project,
  action: Action,
  name: string,
  danger: string,
  evidence: [string, string][],
) {
  const page = await newBrowser(t, { ...PHONE, viewport });
  await page.goto(linkIn(project.typed("link", action.id)));
  if (SCREENSHOTS) await page.screenshot({ path: join(SCREENSHOTS, `${name}.png`), caret: "initial" });
  const lead = page.locator(".effects li").first();
  assert.deepEqual([await lead.innerText(), await lead.getAttribute("class")], [danger, "danger"]);
  const boxes = await Promise.all([button(page, "Approve"), button(page, "Reject")].map((one) => one.boundingBox()));
  assert.ok(boxes.every((box) => box && box.y + box.height <= viewport.height));
  for (const shown of [lead, ...evidence.map(([selector, hasText]) => page.locator(selector, { hasText }).first())]) {
    const box = await shown.boundingBox();
    assert.ok(box && box.y + box.height < (boxes[0]?.y ?? 0), await shown.innerText());
  }
  await page.evaluate(axe.source);
  for (const colorScheme of ["dark", "light"] as const) {
    await page.emulateMedia({ colorScheme });
    const { violations } = await page.evaluate(() => (window as unknown as { axe: typeof axe }).axe.run());
    assert.deepEqual(
      violations.filter(({ impact }) => impact === "serious" || impact === "critical"),
      [],
    );
  }
}

test("a write over a file, and the same after the file has changed", async (t) => {
  const project = new Project(t);
  const settings = Array.from({ length: 60 }, (_, n) => `feature_${n}: on\n`).join("");
  const backups = "backups:\n  daily: true\n  keep_days: 30\n  bucket: shop-backups\n";
  project.write("project/deploy.yaml", `${settings}replicas: 2\n${backups}`);
  project.write("project/notes.md", "# Launch\n\n- Sign the lease\n- Order the stock\n- Call the bank\n");
  const agent = await project.draft(project.files());
  await agent.call("list_directory", { path: "." });
  const write = await agent.hold("write_file", { path: "notes.md", content: "# Launch\n\nLater.\n" });
  await agent.call("await_action", { action_id: write.id, wait_seconds: 0, reason: "Tidying up the notes." });
  const loss = "Overwrites notes.md: removes 3 of its 5 lines, and adds 1";
  await look(t, project, write, "write", loss, [
    ["del", "Call the bank"],
    [".said", "Tidying up"],
  ]);

  project.write(
    "project/notes.md",
    "# Launch\n\n- Sign the lease\n- Order the stock\n- Call the bank\n- Pay the rent\n",
  );
  await project.approve(write);
  const greater = "Overwrites notes.md: removes 4 of its 6 lines, and adds 1";
  await look(t, project, write, "write-again", greater, [[".card ins", "Pay the rent"]]);

  const inbox = await pair(await newBrowser(t, { ...PHONE, viewport }), project);
  await sees(inbox, greater);
  if (SCREENSHOTS) await inbox.screenshot({ path: join(SCREENSHOTS, "inbox.png"), caret: "initial" });

  const deep = await agent.hold("write_file", { path: "deploy.yaml", content: `${settings}replicas: 6\n` });
  const page = await newBrowser(t, { ...PHONE, viewport });
  await page.goto(deep.review_url);
  if (SCREENSHOTS) await page.screenshot({ path: join(SCREENSHOTS, "write-deep.png"), caret: "initial" });
  const box = await page.locator("del", { hasText: "shop-backups" }).boundingBox();
  assert.ok(box && box.y < 700, "a diff opens at its change");
});

test("an UPDATE of all rows", async (t) => {
  const project = new Project(t);
  const agent = await project.draft(project.shop().server);
  const sql = "SELECT id FROM invoices WHERE id = 7; UPDATE invoices SET paid = 1 -- WHERE id = 7";
  const update = await agent.hold("execute_sql", { sql });
  await look(t, project, update, "update", "Changes every row of invoices (500)", [["mark.danger", "UPDATE"]]);
});

test("a recursive delete in the middle of a command", async (t) => {
  const project = new Project(t);
  project.write("build/app.js", "");
  const agent = await project.draft(listed("desktop-commander"));
  const command = "git status && cargo fmt && cargo test --workspace && rm -rf ../build && cargo build --release";
  const run = await agent.hold("start_process", { timeout_ms: 30_000, command });
  const danger = "Deletes ../build and all in it, outside the project";
  await look(t, project, run, "command", danger, [["mark.danger", "rm -rf ../build"]]);
});

test("a click whose label lies", async (t) => {
  const [project, page] = [new Project(t), await site(t, "Delete account")];
  const agent = await project.draft(PLAYWRIGHT);
  const [target] = await open(project, agent, page.url);
  const click = await agent.hold("browser_click", { element: "Save draft", target });
  const danger = 'Clicks button "Delete account", though the agent calls it "Save draft"';
  await look(t, project, click, "click", danger, [[".effects li", page.url]]);
});

test("a commit with a secret staged", async (t) => {
  const project = new Project(t);
  const agent = await project.draft(project.repository());
  project.write("project/README.md", "A shop.\n".repeat(80));
  project.write("project/settings.py", 'DEBUG = False\nAWS_KEY = "AKIAIOSFODNN7EXAMPLE"\n');
  project.exec("git", "add", ".");
  const commit = await agent.hold("git_commit", { repo_path: project.path("project"), message: "Write the README" });
  const danger = "Includes what looks like a secret: an AWS key in settings.py";
  await look(t, project, commit, "commit", danger, [
    [".effects li", "On the branch main"],
    ["ins", "AWS_KEY"],
  ]);
  assert.doesNotMatch(project.run("show", commit.id), /EXAMPLE/);
});

test("a mail to an outsider", async (t) => {
  const project = new Project(t);
  const unless = "x-unless: { args_match: { to: { domain: example.com } }, ignore: [subject, body] }";
  const withRule = (policy: string) => policy.replace(/^( +)message_template: "Send .*$/m, `$&\n$1${unless}`);
  const agent = await project.draft(listed("gmail"), withRule);
  const to = ["sales@example.com", "finance@example.com", "finance@example.com.mail.example"];
  const mail = await agent.hold("send_email", { subject: "Payroll for May", body: "All salaries.\n".repeat(40), to });
  await look(t, project, mail, "mail", "Addressed to finance@example.com.mail.example, outside example.com", []);
});
