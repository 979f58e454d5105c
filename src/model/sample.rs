//! The distributions that samples and delays draw from.

use fake::Fake;
use fake::faker::address::en as address;
use fake::faker::company::en as company;
use fake::faker::internet::en as internet;
use fake::faker::lorem::en as lorem;
use fake::faker::name::en as name;
use rand::RngExt;
use smallvec::SmallVec;

use super::eval::World;
use super::{Function, Term};
use crate::error::{Error, Result};
use crate::value::{Base, Val, list};

/// Named, and not `StdRng`, so that a seed means the same run in every release.
pub(crate) type Rng = rand::rngs::Xoshiro256PlusPlus;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Distribution {
    Choice,
    /// `choice(a: 3, b: 1)`. The arguments are value, weight, value, weight.
    Weighted,
    Uniform,
    Normal,
    LogNormal,
    Exponential,
    Triangular,
    Poisson,
    Bernoulli,
    Zipf,
    Name,
    FirstName,
    LastName,
    Email,
    City,
    Company,
    Word,
    Text,
}

use Distribution as D;

impl Distribution {
    /// Each with its name and its parameters.
    pub const ALL: [(Self, &str, &[&str]); 17] = [
        (D::Choice, "choice", &[]),
        (D::Uniform, "uniform", &["low", "high"]),
        (D::Normal, "normal", &["mean", "deviation"]),
        (D::LogNormal, "lognormal", &["mu", "sigma"]),
        (D::Exponential, "exponential", &["mean"]),
        (D::Triangular, "triangular", &["low", "mode", "high"]),
        (D::Poisson, "poisson", &["mean"]),
        (D::Bernoulli, "bernoulli", &["p"]),
        (D::Zipf, "zipf", &["n", "exponent"]),
        (D::Name, "name", &[]),
        (D::FirstName, "first_name", &[]),
        (D::LastName, "last_name", &[]),
        (D::Email, "email", &[]),
        (D::City, "city", &[]),
        (D::Company, "company", &[]),
        (D::Word, "word", &[]),
        (D::Text, "text", &[]),
    ];

    /// The base that it draws from when nothing asks for another.
    pub fn base(self) -> Base {
        match self {
            D::Uniform | D::Poisson | D::Zipf => Base::Int,
            D::Normal | D::LogNormal | D::Exponential | D::Triangular => Base::Real,
            D::Bernoulli => Base::Bool,
            _ => Base::String,
        }
    }

    pub fn draw(self, base: Base, args: &[Term], env: &[Val], world: &mut World) -> Result<Val> {
        match self {
            D::Choice => args[world.rng.random_range(0..args.len())].compute(env, world),
            D::Weighted => {
                let weights = args.iter().skip(1).step_by(2).map(|weight| weight.compute(env, world));
                let weights: SmallVec<[Val; 8]> = weights.collect::<Result<_>>()?;
                let numbers = weights.iter().map(|weight| weight.as_f64().unwrap_or(-1.0));
                let index = rand::distr::weighted::WeightedIndex::new(numbers).map_err(|_| {
                    Error::binding(format!("the weights {} must be at least 0, and one above", list(&weights)))
                })?;
                args[2 * world.rng.sample(index)].compute(env, world)
            }
            _ if self.base() == Base::String => Ok(Val::text(&self.words(&mut world.rng))),
            _ => {
                let mut values = [const { Val::Null }; 3];
                for (value, arg) in values.iter_mut().zip(args) {
                    *value = arg.compute(env, world)?;
                }
                let values = &values[..args.len().min(3)];
                self.number(base, values, &mut world.rng).map_err(|rule| {
                    let name = D::ALL.iter().find(|entry| entry.0 == self).map_or("", |entry| entry.1);
                    Error::binding(format!("{name}({}): {rule}", list(values)))
                })
            }
        }
    }

    fn number(self, base: Base, values: &[Val], rng: &mut Rng) -> Result<Val, &'static str> {
        if let (D::Uniform, Base::Int, &[Val::Int(low), Val::Int(high)]) = (self, base, values) {
            return (low <= high).then(|| Val::Int(rng.random_range(low..=high))).ok_or("low must not exceed high");
        }
        let mut numbers = [0.0; 3];
        for (number, value) in numbers.iter_mut().zip(values) {
            *number = value.as_f64().ok_or("a parameter is null")?;
        }
        let drawn = match (self, &numbers[..values.len()]) {
            (D::Uniform, &[low, high]) => {
                rng.sample(rand_distr::Uniform::new_inclusive(low, high).or(Err("low must not exceed high"))?)
            }
            (D::Normal | D::LogNormal, &[_, ..0.0]) => return Err("the deviation must be at least 0"),
            (D::Normal, &[mean, deviation]) => mean + deviation * rng.sample::<f64, _>(rand_distr::StandardNormal),
            (D::LogNormal, &[mu, sigma]) => {
                rng.sample(rand_distr::LogNormal::new(mu, sigma).or(Err("sigma is too large"))?)
            }
            (D::Exponential, &[mean]) if mean > 0.0 => mean * rng.sample::<f64, _>(rand_distr::Exp1),
            (D::Exponential, _) => return Err("the mean must be above 0"),
            (D::Triangular, &[low, mode, high]) => {
                rng.sample(rand_distr::Triangular::new(low, high, mode).or(Err("low <= mode <= high must hold"))?)
            }
            (D::Poisson, &[mean]) => rng.sample(rand_distr::Poisson::new(mean).or(Err("the mean must be above 0"))?),
            (D::Bernoulli, &[p]) => {
                f64::from(rng.sample(rand_distr::Bernoulli::new(p).or(Err("p must lie between 0 and 1"))?))
            }
            (D::Zipf, &[n, exponent]) => {
                let law = rand_distr::Zipf::new(n.floor(), exponent);
                rng.sample(law.or(Err("n must be at least 1, and the exponent at least 0"))?)
            }
            _ => return Err("wrong number of parameters"),
        };
        match base {
            Base::Bool => Ok(Val::bool(drawn != 0.0)),
            Base::Int if drawn.abs() < 9e18 => Ok(Val::Int(drawn.round() as i64)),
            Base::Decimal(_) => {
                Function::Cast(Base::Real).apply(base, &[Val::real(drawn)]).ok_or("the value drawn overflows")
            }
            Base::Real if drawn.is_finite() => Ok(Val::real(drawn)),
            _ => Err("the value drawn overflows"),
        }
    }

    fn words(self, rng: &mut Rng) -> String {
        match self {
            D::Name => name::Name().fake_with_rng(rng),
            D::FirstName => name::FirstName().fake_with_rng(rng),
            D::LastName => name::LastName().fake_with_rng(rng),
            D::Email => internet::SafeEmail().fake_with_rng(rng),
            D::City => address::CityName().fake_with_rng(rng),
            D::Company => company::CompanyName().fake_with_rng(rng),
            D::Word => lorem::Word().fake_with_rng(rng),
            _ => lorem::Sentence(4..10).fake_with_rng(rng),
        }
    }
}
