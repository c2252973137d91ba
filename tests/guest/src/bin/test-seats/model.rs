// SPDX-License-Identifier: GPL-2.0

//! Random histories of seats and leases, against a model of what each screen and file shows.

use std::collections::BTreeSet;

use fastrand::Rng;
use guest::seat::{self, FIRST, Seat};
use guest::uapi::{LEASE_EXCLUSIVE, LEASE_HOTPLUG, SeatEntry};

use crate::fixture::*;
use crate::{all_heads, connected};

pub fn tests() -> Vec<Test> {
    vec![
        test("model/one_history", || run(0x5ea7, 150)).on(several_heads),
        test("model/ten_long_histories", || {
            (1..=10).try_for_each(|seed| run(seed, 400))
        })
        .on(several_heads)
        .soak()
        .limit(900),
    ]
}

const NAMES: [&str; 3] = [FIRST, "seat1", "seat2"];
/// On a smaller screen, the host's notice that a head is off would pass for a picture.
const SIZE: (u32, u32) = (320, 200);

/// A master or a lessee, with a picture that no other has.
struct Client {
    card: Card,
    picture: Picture,
    framebuffer: Framebuffer,
    /// The rest is for a lessee.
    id: u32,
    leased: u32,
    terms: u32,
}

impl Client {
    fn new(card: Card, id: u32, random: &mut Rng) -> Self {
        let picture = paint::pattern(SIZE, random.u32(..));
        let framebuffer = card.framebuffer_of(&picture, Format::Xrgb8888);
        Self {
            card,
            picture,
            framebuffer,
            id,
            leased: 0,
            terms: 0,
        }
    }
}

struct ModelSeat {
    name: &'static str,
    node: Node,
    owned: u32,
    heads: Vec<Head>,
    /// The master, and then its two lessees.
    clients: [Client; 3],
    /// For each head, the client whose picture is on it, whether or not the seat has the head.
    frames: Vec<Option<usize>>,
    _removal: Option<Seat>,
}

impl ModelSeat {
    fn new(name: &'static str, removal: Option<Seat>, random: &mut Rng) -> Outcome<Self> {
        let node = removal.as_ref().map_or_else(Node::first, |seat| seat.node);
        let master = node.open();
        let heads = master.heads();
        heads.iter().fold(master.commit(), Commit::off).modeset()?;
        let [first, second] = [master.create_lease(&[])?, master.create_lease(&[])?];
        let clients = [
            (master, 0),
            (first.card, first.id),
            (second.card, second.id),
        ];
        Ok(Self {
            name,
            node,
            owned: 0,
            frames: vec![None; heads.len()],
            heads,
            clients: clients.map(|(card, id)| Client::new(card, id, random)),
            _removal: removal,
        })
    }

    /// The heads of the leases that have all of `terms`.
    fn leased(&self, terms: u32) -> u32 {
        let lessees = self
            .clients
            .iter()
            .filter(|client| client.terms & terms == terms);
        lessees.fold(0, |heads, client| heads | client.leased)
    }

    fn change_lease(&mut self, lessee: usize, heads: u32, terms: u32) -> Step {
        let mut chosen = self.heads.clone();
        chosen.retain(|head| heads & (1 << head.index) != 0);
        let objects = Head::objects_of(&chosen);
        let actual = self.clients[0]
            .card
            .change_lease(self.clients[lessee].id, &objects, terms);
        if heads & self.clients[3 - lessee].leased != 0 {
            return ("change", actual, Err(Errno::BUSY));
        }
        (self.clients[lessee].leased, self.clients[lessee].terms) = (heads, terms);
        ("change", actual, Ok(()))
    }

    fn revoke(&mut self, lessee: usize) -> Step {
        (self.clients[lessee].leased, self.clients[lessee].terms) = (0, 0);
        (
            "revoke",
            self.clients[0].card.revoke_lease(self.clients[lessee].id),
            Ok(()),
        )
    }

    fn draw(&mut self, who: usize, head: usize) -> Step {
        let (client, bit) = (&self.clients[who], 1 << head);
        let actual = client
            .card
            .show(&self.heads[head], &custom_mode(SIZE), &client.framebuffer);
        match who {
            0 if self.leased(LEASE_EXCLUSIVE) & bit != 0 => ("draw", actual, Err(Errno::ACCESS)),
            1.. if client.leased & bit == 0 && client.terms & LEASE_HOTPLUG != 0 => {
                ("draw in vain", actual, Ok(()))
            }
            1.. if client.leased & bit == 0 => ("draw", actual, Err(Errno::NOENT)),
            _ => {
                self.frames[head] = Some(who);
                ("draw", actual, Ok(()))
            }
        }
    }

    fn check_connectors(&self) -> Outcome {
        let [master, lessees @ ..] = &self.clients;
        assert_eq!(
            connected(&master.card)?,
            self.owned & !self.leased(LEASE_EXCLUSIVE)
        );
        for lessee in lessees {
            let (seen, lit) = (connected(&lessee.card)?, self.owned & lessee.leased);
            if lessee.terms & LEASE_HOTPLUG != 0 {
                assert_eq!(seen, lit);
            } else {
                // Its connectors are numbered afresh.
                assert_eq!(seen.count_ones(), lit.count_ones());
            }
        }
        Ok(())
    }

    fn check_screens(&self) -> Outcome {
        for (head, frame) in self.heads.iter().zip(&self.frames) {
            match frame {
                _ if self.owned & (1 << head.index) == 0 => (),
                Some(who) => screen::expect(head, &self.clients[*who].picture)?,
                None => screen::expect_off(head)?,
            }
        }
        Ok(())
    }
}

/// What was done, what the kernel said, and what the model says.
type Step = (&'static str, Result<()>, Result<()>);

struct Model {
    seats: Vec<ModelSeat>,
    random: Rng,
}

impl Model {
    fn admin(&self) -> &Card {
        &self.seats[0].clients[0].card
    }

    fn find(&self, name: &str) -> Result<usize> {
        self.seats
            .iter()
            .position(|seat| seat.name == name)
            .ok_or(Errno::NOENT)
    }

    fn check_movable(&self, heads: u32) -> Result<()> {
        if heads & !all_heads() != 0 {
            Err(Errno::NXIO)
        } else if self
            .seats
            .iter()
            .any(|seat| seat.owned & seat.leased(0) & heads != 0)
        {
            Err(Errno::BUSY)
        } else {
            Ok(())
        }
    }

    fn assign(&mut self, heads: u32, taker: usize) -> Result<()> {
        self.check_movable(heads & !self.seats[taker].owned)?;
        self.seats.iter_mut().for_each(|seat| seat.owned &= !heads);
        self.seats[taker].owned |= heads;
        Ok(())
    }

    fn add(&mut self, name: &'static str, heads: u32) -> Outcome<Step> {
        let expected = self
            .find(name)
            .map_or(self.check_movable(heads), |_| Err(Errno::EXIST));
        let actual = match Seat::add(name, heads) {
            Ok(seat) => {
                self.seats
                    .push(ModelSeat::new(name, Some(seat), &mut self.random)?);
                self.assign(heads, self.seats.len() - 1)?;
                Ok(())
            }
            Err(error) => Err(error),
        };
        Ok(("add", actual, expected))
    }

    fn remove(&mut self, name: &str) -> Step {
        let actual = self.admin().remove_seat(name);
        let expected = self.find(name).and_then(|place| {
            if place == 0 {
                return Err(Errno::INVAL);
            }
            self.assign(self.seats[place].owned, 0)?;
            self.seats.remove(place);
            Ok(())
        });
        ("remove", actual, expected)
    }

    fn step(&mut self) -> Outcome<Step> {
        let random = &mut self.random;
        let (name, place) = (
            NAMES[random.usize(..NAMES.len())],
            random.usize(..self.seats.len()),
        );
        let (head, lessee) = (random.u32(..machine().heads), random.usize(1..=2));
        let heads = if random.bool() {
            1 << head
        } else {
            random.u32(..=all_heads())
        };
        let stray = u32::from(random.u8(..8) == 0) << machine().heads;
        let terms = random.u32(..) & (LEASE_EXCLUSIVE | LEASE_HOTPLUG);
        let who = random.usize(..3);
        Ok(match random.u8(..20) {
            0..2 => self.add(name, heads | stray)?,
            2..4 => self.remove(name),
            4..9 => {
                let actual = self.admin().move_heads(heads | stray, name);
                let expected = self
                    .find(name)
                    .and_then(|taker| self.assign(heads | stray, taker));
                ("move", actual, expected)
            }
            9..12 => self.seats[place].change_lease(lessee, heads, terms),
            12..14 => self.seats[place].revoke(lessee),
            _ => self.seats[place].draw(who, head as usize),
        })
    }

    fn check_list(&self) -> Outcome {
        let entry = |seat: &ModelSeat| {
            with!(SeatEntry {
                name: seat::field(seat.name),
                heads: seat.owned,
                leased_heads: seat.owned & seat.leased(0),
                card: seat.node.0,
            })
        };
        assert_eq!(
            self.admin().seats()?,
            self.seats.iter().map(entry).collect::<Vec<_>>()
        );
        Ok(())
    }
}

/// The actions and errors that a history is there for.
const CASES: [(&str, Option<i32>); 7] = [
    ("add", None),
    ("remove", None),
    ("move", None),
    ("move", Some(libc::EBUSY)),
    ("change", None),
    ("draw", None),
    ("draw in vain", None),
];

fn run(seed: u64, steps: u32) -> Outcome {
    let mut random = Rng::with_seed(seed);
    let first = ModelSeat::new(FIRST, None, &mut random)?;
    let mut model = Model {
        seats: vec![first],
        random,
    };
    model.assign(all_heads(), 0)?;
    let mut reached = BTreeSet::new();
    // A history depends on the number of heads, and goes on until it has met its cases.
    for number in 0..4 * steps {
        if number >= steps && CASES.iter().all(|case| reached.contains(case)) {
            return Ok(());
        }
        let (action, actual, expected) = model.step()?;
        println!("seed {seed:#x}, step {number}: {action}: {actual:?}");
        assert_eq!(actual, expected);
        reached.insert((action, actual.err().map(Errno::raw_os_error)));
        model.check_list()?;
        if number % 5 == 4 {
            for seat in &model.seats {
                seat.check_connectors()?;
                seat.check_screens()?;
            }
        }
    }
    panic!("the history reached only {reached:?}")
}
