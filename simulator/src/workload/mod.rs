//! Where the commands of a seeded run come from.

mod administrator;
mod everything;
mod mix;
mod short;
mod strains;
mod user;

use loris_stack::Background;
pub use mix::Mix;
pub(crate) use mix::Profile;
use rand::Rng;
use rand_chacha::ChaCha8Rng;
pub(crate) use short::{sequence, sequences, starting_point};
use strains::Strain;

use crate::{Command, Simulation};

/// Draws each command in the light of the state that the last one left.
pub(crate) struct Generator {
    random: ChaCha8Rng,
    profile: Profile,
    last_tag: u32,
    /// The rest of a sequence of commands that belong together, last first.
    planned: Vec<Command>,
    /// The strains that come first, last first.
    opening: Vec<Strain>,
}

impl Generator {
    pub(crate) fn new(profile: Profile, mut random: ChaCha8Rng) -> Self {
        let opening = profile.strains.opening(&mut random);
        Self { random, profile, last_tag: 0, planned: Vec::new(), opening }
    }

    pub(crate) fn next(&mut self, simulation: &Simulation) -> Command {
        let tree = simulation.history.current();
        loop {
            let command = self.planned.pop().or_else(|| match self.random.random_range(0..100) {
                _ if !self.opening.is_empty() => self.strain(simulation),
                0..6 if self.profile.mix == Mix::Everything => self.strain(simulation),
                0..70 => self.operation(tree).map(Command::Client),
                70..85 => Some(Command::Step(self.pick(&Background::ALL), self.random.random_range(1..4))),
                85..93 => self.interruption(),
                _ => self.administration(simulation),
            });
            match command {
                Some(Command::Client(operation)) if !tree.admits(&operation) => {}
                Some(command) => return command,
                None => {}
            }
        }
    }

    /// Whether stopping now would part commands that belong together.
    pub(crate) fn is_in_sequence(&self) -> bool {
        self.profile.mix == Mix::Everything && !self.planned.is_empty()
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.random_range(0..choices.len())].clone()
    }

    /// Returns the first of `commands`, and keeps the rest for the next turns.
    fn plan(
        &mut self,
        commands: impl IntoIterator<Item = Command, IntoIter: DoubleEndedIterator>,
    ) -> Option<Command> {
        self.planned.extend(commands.into_iter().rev());
        self.planned.pop()
    }
}
