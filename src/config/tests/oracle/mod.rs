//! Reality is the oracle: what is judged to pass is really run, and must do no more than was allowed.
//! `COUNTERSIGN_ORACLE=N` draws N times as many.

mod commands;
mod shells;
mod statements;

use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};

struct Dice(TestRng);

impl Dice {
    fn seeded() -> Self {
        Self(TestRng::deterministic_rng(RngAlgorithm::ChaCha))
    }

    fn below(&mut self, bound: usize) -> usize {
        self.0.random_range(0..bound)
    }

    fn pick<'a, T>(&mut self, items: &'a [T]) -> &'a T {
        &items[self.below(items.len())]
    }

    /// One of the choices between ` ¦ `.
    fn one_of<'a>(&mut self, choices: &'a str) -> &'a str {
        let choices: Vec<_> = choices.split('¦').map(|choice| choice.trim_matches([' ', '\n'])).collect();
        choices[self.below(choices.len())]
    }

    /// Fills each `«name»` in with what `part` draws for it. ⏎ is a line break.
    fn fill(&mut self, template: &str, part: &impl Fn(&mut Self, &str) -> String) -> String {
        let mut pieces = template.split(['«', '»']);
        let mut text = pieces.next().unwrap().to_owned();
        while let Some(name) = pieces.next() {
            let drawn = part(self, name);
            text += &self.fill(&drawn, part);
            text += pieces.next().unwrap();
        }
        text.replace('⏎', "\n")
    }
}

fn times(usual: usize) -> usize {
    usual * std::env::var("COUNTERSIGN_ORACLE").map_or(1, |factor| factor.parse().unwrap())
}
