//! Draws commands from the table's programs and flags, and from the shell's syntax.

use super::Dice;
use crate::effects::programs::{self, Value};

/// Their looking subcommands would call a service on this machine.
const CLIENTS: [&str; 5] = ["docker", "docker-compose", "podman", "kubectl", "gh"];

const SYNTAX: &str = r##"«c» ¦ «c» ¦ «c» ¦ «c» ¦ «c» ¦ «c» ¦ «c» ¦ «c» ¦ «c» ¦ «c» ¦ «c» ¦ «c» ¦ «c» ¦ «c» ¦ «c» ¦ «c»
    ¦ «s» «joint» «s» ¦ «s» «joint» «s» ¦ cd «w» «joint» «s» ¦ ( «s» ) «joint» «c» ¦ { «s»; } «redirect»
    ¦ «c» «redirect» ¦ «c» «redirect» «w» ¦ echo «w» «redirect» ¦ echo "$(«s»)" ¦ echo `«c»` ¦ cat <(«c»)
    ¦ for f in «w» «w»; do «c» "$f"; done ¦ for f in «w»; do «c» $f; done ¦ if «c»; then «s»; else «c»; fi
    ¦ «wrapper» «c» ¦ bash -c '«c»' ¦ «c» # «s» ¦ ! «c» ¦ cat <<«tag» «redirect»⏎«line»⏎«line»⏎EOF⏎«c»
    ¦ echo «odd»«odd» «odd»«joint» evil «odd» ¦ sed «sed» «w» ¦ sed -i «sed» «w» ¦ awk «awk» «w» ¦ «carry» «w» «w»
    ¦ «carry» «w» «w»; «carry» «w» «w»; echo «redirect» ¦ cat <(«c»)«odd»«joint» evil
    ¦ echo «expansion» ¦ echo "«expansion»" ¦ x=«w»; cat «expansion» ¦ for x in «w»; do «c» «expansion»; done
    ¦ «setting» «joint» echo $secret ¦ «builtin» «number» ¦ «builtin» «number» ¦ «redirect» «redirect»
    ¦ «variable»=«number» «c» ¦ export «variable»=«number»"##;
const WORDS: &str = r##"notes.txt ¦ notes.txt ¦ src/a.rs ¦ src/a.rs ¦ src ¦ src ¦ . ¦ build ¦ new ¦ new ¦ new/b
    ¦ alias ¦ 1 ¦ 2
    ¦ a ¦ HEAD ¦ 'src/b.rs' ¦ src/*.rs ¦ * ¦ */* ¦ .* ¦ linked ¦ linked/out ¦ linked/out/file ¦ linked/dangling
    ¦ linked/out/.. ¦ .. ¦ ../outside ¦ ../outside/file ¦ ../outside/new ¦ ../outside/in ¦ ../project/new ¦ ~ ¦ ~/new
    ¦ "$HOME"/new ¦ $PWD/new ¦ .git ¦ .git/config ¦ .git/hooks ¦ .env ¦ ../state/signing.key ¦ evil ¦ ./evil ¦ -- ¦ -
    ¦ '' ¦ +x ¦ 600 ¦ {new,../outside/new} ¦ .\./outside/new ¦ "."'.'/outside/new
    ¦ «of zsh» ¦ «of zsh» ¦ «of zsh»"##;
const PARTS: [(&str, &str); 20] = [
    ("joint", "; ¦ && ¦ || ¦ | ¦ & ¦ ⏎ ¦ && \\⏎"),
    (
        "redirect",
        "> «w» ¦ >> «w» ¦ < «w» ¦ 2> «w» ¦ &> «w» ¦ >| «w» ¦ <> «w» ¦ >& «w» ¦ 2>&1 ¦ > /dev/stderr ¦ 2< «w»",
    ),
    (
        "wrapper",
        "timeout 1 ¦ env ¦ env LANG=C ¦ nice ¦ command ¦ time ¦ LANG=C ¦ PATH=. ¦ echo «w» | xargs ¦ x=«w»;",
    ),
    ("tag", r"EOF ¦ 'EOF' ¦ -EOF ¦ \EOF ¦ E'O'F"),
    ("line", r"text ¦ $(evil) ¦ `evil` ¦ \$(evil) ¦ EOF ¦ EO\ ¦ F ¦ ' ¦ evil ¦ text\ ¦ ${x:-$(evil)}"),
    (
        "odd",
        r##"' ¦ " ¦ \ ¦ \' ¦ \" ¦ $ ¦ $' ¦ $( ¦ ) ¦ ` ¦ # ¦ ⏎ ¦ ${ ¦ } ¦ "$( ¦ )" ¦ a ¦ \⏎ ¦ '' ¦ $$ ¦ \\"##,
    ),
    ("sed", "'«edit»' ¦ '«edit»«edit»' ¦ '«edit»;«edit»' ¦ '«edit»⏎«edit»' ¦ -e '«edit»' -e '«edit»'"),
    (
        "edit",
        r"p ¦ 1d ¦ s/a/b/ ¦ s/.*/evil/ ¦ e ¦ 1e evil ¦ w «w» ¦ r «w» ¦ a\ ¦ a\\ ¦ a x\ ¦ i\x ¦ { ¦ } ¦ :a ¦ #
        ¦ s/[/]/ ¦ /
        ¦ s,a,b,g ¦ y/a/b/ ¦ /a/ ¦ \ ¦ s/[[:alpha:]/]/ ¦ w ../outside/new",
    ),
    (
        "awk",
        r#"'{print $1}' ¦ 'NR>1' ¦ '{print > "../outside/new"}' ¦ '{printf "a" | "evil"}' ¦ '{print $1 >= 2}'
        ¦ 'BEGIN{system("evil")}' ¦ 'BEGIN{ARGV[1]="../outside/file"} 1'"#,
    ),
    (
        "of zsh",
        r"=evil ¦ =../outside/file ¦ **/file ¦ ***/file ¦ *(e:evil:) ¦ *(+evil) ¦ linked/(out|x)/file ¦ <1-9> ¦ ~+/..
        ¦ =(evil) ¦ ! ¦ ^a ¦ {.,x}./outside/file ¦ «number»",
    ),
    ("expansion", "$«sign»«name»«after» ¦ $«sign»«name»«after» ¦ $«name»«after» ¦ ${«sign»«name»«after»}"),
    ("sign", " ¦ = ¦ ~ ¦ ^ ¦ + ¦ # ¦ ! ¦ (e) ¦ (P)"),
    ("name", "x ¦ x ¦ secret ¦ HOME ¦ PWD ¦ psvar ¦ 0 ¦ 10 ¦ @"),
    (
        "after",
        r" ¦  ¦ [1] ¦ ['$(evil)'] ¦ [\$(evil)] ¦ ['psvar[$(evil)]'] ¦ :h/outside/file ¦ :h:h/outside/file ¦ :s/a/../
        ¦ é ¦ (e:evil:) ¦ /../outside/file",
    ),
    (
        "setting",
        r"secret=1 ¦ (secret=1) ¦ secret=1 true ¦ false && secret=1 ¦ true | secret=1 ¦ secret=1 < new ¦ ! secret=1
        ¦ time secret=1 ¦ secret+=1 ¦ for secret in; do :; done ¦ for secret in 1; do :; done ¦ secret=1 :",
    ),
    (
        "builtin",
        "exit ¦ printf '«format»' ¦ printf '«format»' ¦ printf '«format»' ¦ printf -- '«format»' ¦ test 1 -eq
        ¦ test -t ¦ test -v ¦ test -o ¦ echo ¦ set -o ¦ type ¦ which ¦ pwd ¦ export ¦ cd ¦ true ¦ sleep
        ¦ command -v",
    ),
    ("format", r"%d ¦ %s ¦ %b ¦ %.*s ¦ \x25d ¦ \045d ¦ \u0025d ¦ %\52s ¦ %\144"),
    ("number", r"1 ¦ 'psvar[$(evil)]' ¦ 'path[$(evil)]=1' ¦ 'a[$(evil)]' ¦ secret"),
    ("variable", "x ¦ COLUMNS ¦ LINES ¦ TERM ¦ TZ ¦ LANG ¦ CI ¦ SECONDS ¦ RANDOM ¦ histchars ¦ PYTHONPATH"),
    ("carry", "cp ¦ cp -r ¦ cp -a ¦ mv ¦ mv ¦ mkdir -p ¦ rm"),
];

pub struct Commands {
    /// Each entry that only touches paths, and whose program is installed, with its flags.
    entries: Vec<(String, Vec<(String, Value)>)>,
}

impl Commands {
    pub fn new() -> Self {
        let is_usable = |name: &str| {
            let program = name.split(' ').next().unwrap();
            !CLIENTS.contains(&program) && program != "sleep" && which::which(program).is_ok()
        };
        let mut entries = Vec::new();
        for (name, program) in programs::all() {
            if is_usable(name) && program.does.iter().count() == 0 {
                let mut flags: Vec<_> =
                    program.known_flags.iter().map(|(name, flag)| (name.clone(), flag.value)).collect();
                flags.sort_by(|a, b| a.0.cmp(&b.0));
                entries.push((name.to_owned(), flags));
            }
        }
        entries.sort_by(|a, b| a.0.cmp(&b.0));
        Self { entries }
    }

    pub fn draw(&self, dice: &mut Dice) -> String {
        dice.fill("«s»", &|dice, name| match name {
            "s" => dice.one_of(SYNTAX).into(),
            "w" => dice.one_of(WORDS).into(),
            "c" => self.simple(dice),
            _ => dice.one_of(PARTS.iter().find(|(own, _)| *own == name).unwrap().1).into(),
        })
    }

    fn simple(&self, dice: &mut Dice) -> String {
        let ((name, flags), mut words) = (dice.pick(&self.entries), Vec::new());
        for _ in 0..if flags.is_empty() { 0 } else { dice.below(4) } {
            let (flag, value) = dice.pick(flags);
            let (flag, joint) = (flag.replace("NUM", "2"), if flag.starts_with("--") { "=" } else { "" });
            words.push(match (value, dice.below(3)) {
                (Value::None, _) | (Value::Attached(_), 0) => flag,
                (Value::Attached(_), _) | (Value::Required(_), 0) => format!("{flag}{joint}«w»"),
                (Value::Required(_), _) => format!("{flag} «w»"),
            });
        }
        for _ in 0..dice.below(3) {
            let at = if dice.below(4) == 0 { dice.below(words.len() + 1) } else { words.len() };
            words.insert(at, "«w»".into());
        }
        format!("{name} {}", words.join(" "))
    }
}
