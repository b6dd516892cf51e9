// `serve --http` speaks HTTPS with a certificate and a key made by OpenSSL.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { getCACertificates, setDefaultCACertificates } from "node:tls";
import { actionOf, held } from "./answers.ts";
import { Bank } from "./bank.ts";
import { typescript1 } from "./clients.ts";
import { approve } from "./rest.ts";

const KEYS = { RSA: ["rsa:2048"], ECDSA: ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"] };

for (const [kind, key] of Object.entries(KEYS)) {
  test(`a call is held, approved and collected over HTTPS with an ${kind} key`, async (t) => {
    const bank = new Bank(t, { http: { tls: { cert: "cert.pem", key: "key.pem" } } });
    const subject = ["-subj", "/CN=Countersign test", "-addext", "subjectAltName=IP:127.0.0.1"];
    const files = ["-nodes", "-keyout", bank.path("key.pem"), "-out", bank.path("cert.pem")];
    execFileSync("openssl", ["req", "-x509", "-newkey", ...key, ...subject, ...files], { stdio: "pipe" });
    const trusted = getCACertificates();
    setDefaultCACertificates([readFileSync(bank.path("cert.pem"))]);
    t.after(() => setDefaultCACertificates(trusted));

    const base = await bank.serveHttp();
    assert.match(base, /^https:/);
    const agent = await typescript1(t, { type: "http", url: `${base}/mcp` }, "2025-11-25");
    const action = held(await agent.call("pay", { amount: 250 }));
    assert.equal(new URL(action.review_url).origin, base);
    assert.deepEqual(bank.payments(), []);

    await approve(action);
    actionOf(await agent.call("await_action", { action_id: action.id }), "executed");
    assert.deepEqual(bank.payments(), [250]);
  });
}
