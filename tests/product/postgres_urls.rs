//! How a database URL, the `PG` variables and a pooler decide the connection.

use crate::support::*;

/// A server with TLS, whose certificate is for `localhost` and made as PostgreSQL's manual shows.
/// `access` is its `pg_hba.conf`.
fn with_tls(access: &str) -> Postgres {
    let database = Postgres::new();
    database.sql("ALTER ROLE postgres PASSWORD 'p@ss:w'");
    let script = format!(
        "cd data && for name in server:localhost other:localhost client:postgres; do \
         openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=${{name#*:}} \
         -keyout ${{name%:*}}.key -out ${{name%:*}}.crt; done \
         && cp client.crt clients && printf 'ssl=on\\nssl_ca_file=clients\\n' >> postgresql.conf \
         && echo '{access}' > pg_hba.conf"
    );
    Output::of(&mut database.shell(&script)).succeeded();
    database.stop();
    database.start();
    database
}

/// `DATA` in the URL stands for the server's folder, and `PORT` for its port.
fn world(database: &Postgres, url: &str) -> World {
    let port = capture(r":(\d+)/", &database.url);
    let url = url.replace("DATA", database.path("data").to_str().unwrap()).replace("PORT", &port);
    database.world().with(json!({ "database": format!("postgres://{url}") }))
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn tls_to_the_database_is_verified_and_never_less_than_asked() {
    let database = with_tls("hostssl all all 127.0.0.1/32 trust");
    let (by_name, by_address) =
        ("postgres@localhost:PORT/postgres?", "postgres@/postgres?hostaddr=127.0.0.1&port=PORT&");
    let cases = [
        (by_name, "sslmode=verify-full&sslrootcert=DATA/server.crt", Ok(())),
        (by_name, "sslmode=verify-full&sslrootcert=DATA/other.crt", Err("`sslrootcert`")),
        (by_name, "sslmode=require", Err("`sslrootcert`")),
        (by_address, "sslmode=verify-ca&sslrootcert=DATA/server.crt", Ok(())),
        (by_address, "sslmode=verify-ca&sslrootcert=DATA/other.crt", Err("not trusted")),
        (by_address, "sslmode=verify-full&sslrootcert=DATA/server.crt", Err("verify-ca")),
        (by_address, "host=localhost&sslmode=verify-full&sslrootcert=DATA/server.crt", Ok(())),
        (by_name, "sslrootcert=DATA/server.crt&sslcrl=DATA/list.crl", Err("cannot honour `sslcrl`")),
        (by_name, "gssencmode=require", Err("cannot honour `gssencmode`")),
    ];
    for (address, options, expected) in cases {
        let output = world(&database, &format!("{address}{options}")).run(&["check"]);
        match expected {
            Ok(()) => assert_has!(output.succeeded(), "No faults"),
            Err(cause) => assert_has!(output.failed(), cause),
        }
    }
    let by_variables = world(&database, by_name)
        .env("PGSSLMODE", "verify-full")
        .env("PGSSLROOTCERT", database.path("data/server.crt").to_str().unwrap());
    let mut agent = by_variables.agent();
    let id = agent.hold("send", json!({}));
    by_variables.approve(&id);
    assert_eq!(agent.collect(&id).status(), "executed");
}

#[test]
#[ignore = "needs PostgreSQL and openssl"]
fn a_password_or_a_certificate_is_found_where_libpq_looks() {
    let database = with_tls("hostssl all all 127.0.0.1/32 scram-sha-256 clientcert=verify-full");
    let url = "postgres@localhost:PORT/postgres?sslrootcert=DATA/server.crt";
    assert_has!(world(&database, url).run(&["check"]).failed(), "`sslcert`");
    let certified = world(&database, &format!("{url}&sslcert=DATA/client.crt&sslkey=DATA/client.key"));
    assert_has!(certified.run(&["check"]).failed(), "PGPASSWORD");

    let mut agent = certified.clone().env("PGPASSWORD", "p@ss:w").env("PGDATABASE", "elsewhere").agent();
    agent.hold("send", json!({}));
    // A server that had it could write its own approvals.
    assert_lacks!(agent.call("read", json!({ "do": "env" })).text(), "PGPASSWORD");

    certified
        .write("home/.pgpass", "# mine\r\nother:*:*:*:wrong\r\nlocalhost:*:postgres:postgres:p@ss\\:w\r\n");
    Output::of(&mut certified.shell("chmod 600 home/.pgpass")).succeeded();
    assert_has!(certified.run(&["pending"]).succeeded(), "1 action waiting");
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer"]
fn a_pooler_in_transaction_mode_is_refused_by_name() {
    let database = Postgres::new();
    for (mode, is_usable) in [("transaction", false), ("session", true)] {
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={} user=postgres\n\
             [pgbouncer]\nunix_socket_dir = {}\nauth_type = any\npool_mode = {mode}\n",
            capture(r":(\d+)/", &database.url),
            database.path(mode).display(),
        );
        std::fs::write(database.path("pooler.ini"), settings).unwrap();
        let start = format!("mkdir {mode} && PATH=$PATH:/usr/sbin exec pgbouncer -q pooler.ini");
        let _pooler = Process(database.shell(&start).spawn().unwrap());
        until("the pooler", || database.path(mode).join(".s.PGSQL.6432").exists());
        let world =
            world(&database, &format!("postgres@/postgres?port=6432&host={}", database.path(mode).display()));
        for command in ["check", "pending"] {
            let output = world.run(&[command]);
            if is_usable {
                output.succeeded();
            } else {
                assert_has!(output.failed(), "pooler in transaction mode", "session mode");
            }
        }
    }
}
