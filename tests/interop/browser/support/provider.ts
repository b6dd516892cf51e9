// A real OpenID provider on loopback, whose claims are shaped as Keycloak's are.
import assert from "node:assert/strict";
import { generateKeyPairSync, sign } from "node:crypto";
import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { TestContext } from "node:test";
import Provider, { type Configuration } from "oidc-provider";
import { type Page, request } from "playwright-core";
import { freePort } from "../../world.ts";
import { submit } from "./chromium.ts";

export const CLIENT_SECRET = "client-secret";

/** Reviewers sign in with the first; the second is an agent's. */
const CLIENTS = ["countersign", "coding-agent"] as const;
type ClientId = (typeof CLIENTS)[number];

const ACCOUNTS: Record<string, { preferred_username?: string; realm_access: { roles: string[] } }> = {
  bob: { preferred_username: "bob", realm_access: { roles: ["finance"] } },
  carol: { preferred_username: "carol", realm_access: { roles: ["reviewer"] } },
  dave: { preferred_username: "dave", realm_access: { roles: ["marketing"] } },
  nameless: { realm_access: { roles: ["admin", "finance"] } },
};

/** It has every role, so that only what it is keeps it from deciding. */
function serviceAccount(client = "") {
  return { preferred_username: `service-account-${client}`, realm_access: { roles: ["admin", "finance"] } };
}

export class IdentityProvider {
  readonly issuer: string;
  readonly #audience: string;
  readonly #key = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey;
  readonly #provider: Provider;

  /** `base` is the gate's public URL. */
  static async start(t: TestContext, base: string): Promise<IdentityProvider> {
    const port = await freePort();
    const started = new IdentityProvider(`http://127.0.0.1:${port}`, base);
    const server = createServer((request, response) => void started.#answer(request, response));
    await once(server.listen(port, "127.0.0.1"), "listening");
    t.after(() => server.close().closeAllConnections());
    return started;
  }

  private constructor(issuer: string, base: string) {
    this.issuer = issuer;
    this.#audience = `${base}/mcp`;
    this.#provider = new Provider(issuer, this.#configuration(base));
  }

  #configuration(base: string): Configuration {
    return {
      clients: CLIENTS.map((client_id) => ({
        client_id,
        client_secret: CLIENT_SECRET,
        grant_types: ["authorization_code", "client_credentials"],
        redirect_uris: [`${base}/signed-in`, `${this.issuer}/callback`],
      })),
      jwks: { keys: [{ ...this.#key.export({ format: "jwk" }), kid: "test" }] },
      cookies: { keys: ["cookie-key"] },
      claims: { profile: ["preferred_username", "realm_access"] },
      pkce: { required: (context) => context.oidc.params?.["redirect_uri"] === `${base}/signed-in` },
      ttl: { AccessToken: 600, ClientCredentials: 600, Grant: 600, IdToken: 600, Interaction: 600, Session: 600 },
      findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, ...ACCOUNTS[sub] }) }),
      extraTokenClaims: (_, token) => ("accountId" in token ? ACCOUNTS[token.accountId] : serviceAccount(token.clientId)),
      features: {
        // Its own sign-in page loads a font from the internet.
        devInteractions: { enabled: false },
        clientCredentials: { enabled: true },
        resourceIndicators: { getResourceServerInfo: (_, audience) => ({ audience, scope: "gate", accessTokenFormat: "jwt" }) },
      },
    };
  }

  /** Adds a sign-in page that believes whatever name it is given. */
  async #answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { pathname, searchParams } = new URL(request.url ?? "/", this.issuer);
    if (!/^\/(interaction|callback)/.test(pathname)) return this.#provider.callback()(request, response);
    const accountId = searchParams.get("account");
    if (!accountId) {
      response.setHeader("content-type", "text/html").end('<form><label>Account <input name="account"></label><button>Continue</button></form>');
      return;
    }
    const { params } = await this.#provider.interactionDetails(request, response);
    const grant = new this.#provider.Grant({ accountId, clientId: String(params["client_id"]) });
    grant.addOIDCScope("openid profile");
    if (typeof params["resource"] === "string") grant.addResourceScope(params["resource"], "gate");
    await this.#provider.interactionFinished(request, response, { login: { accountId }, consent: { grantId: await grant.save() } });
  }

  async #token(client: ClientId, form: Record<string, string>): Promise<string> {
    const headers = { authorization: `Basic ${btoa(`${client}:${CLIENT_SECRET}`)}` };
    const response = await fetch(`${this.issuer}/token`, { method: "POST", headers, body: new URLSearchParams(form) });
    const body = (await response.json()) as { access_token?: string };
    return body.access_token ?? assert.fail(JSON.stringify(body));
  }

  /** A client's own access token, by client credentials. */
  serviceToken(client: ClientId): Promise<string> {
    return this.#token(client, { grant_type: "client_credentials", resource: this.#audience });
  }

  /** A person's access token, by authorization code. */
  async personToken(account: string, client: ClientId = "countersign", resource = this.#audience): Promise<string> {
    const [http, redirect_uri] = [await request.newContext(), `${this.issuer}/callback`];
    const params = { client_id: client, response_type: "code", scope: "gate", redirect_uri, resource };
    const form = await http.get(`${this.issuer}/auth`, { params });
    const back = new URL((await http.get(form.url(), { params: { account } })).url());
    await http.dispose();
    const code = back.searchParams.get("code") ?? assert.fail(back.href);
    return this.#token(client, { grant_type: "authorization_code", code, redirect_uri, resource });
  }

  /** A token that the provider would not issue: `token` with other claims, signed with its key or not at all. */
  altered(token: string, changes: object, alg: "RS256" | "none" = "RS256"): string {
    const claims = JSON.parse(Buffer.from(token.split(".")[1], "base64url").toString()) as object;
    const parts = [{ alg, kid: "test", typ: "at+jwt" }, { ...claims, ...changes }];
    const signed = parts.map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
    return `${signed}.${alg === "none" ? "" : sign("sha256", Buffer.from(signed), this.#key).toString("base64url")}`;
  }
}

/** From a page of the gate that offers it, through the provider, and back. */
export async function signIn(page: Page, account: string): Promise<void> {
  await page.getByRole("link", { name: "Sign in" }).click();
  await page.getByLabel("Account").fill(account);
  await page.waitForLoadState();
  await submit(page, "Continue");
}
