//! Proofs that the state equation has no solution. The solver works in floating point, so it only suggests them.
//!
//! A proof gives a weight to each counter and each constraint. In the weighted sum of the equations and the constraints,
//! no variable has a negative factor and the right side is negative, which nothing can meet (Farkas' lemma).

use microlp::{ComparisonOp, OptimizationDirection, Problem, Solution};

use super::net::{AtMost, Net, gcd};
use crate::verify::budget::Budget;

/// `None` if there is none, or if the solver has given up.
pub(crate) fn solve(problem: &mut Problem, budget: Option<&Budget>) -> Result<Solution, Option<microlp::Error>> {
    budget.and_then(Budget::time_left).inspect(|&left| problem.set_time_limit(left));
    problem.solve().map_err(Some)?.into_solution().map_err(|_| None)
}

/// The denominator of a simple fraction that is very near.
fn denominator(value: f64) -> Option<i128> {
    let (mut rest, mut earlier, mut last) = (value.abs(), 0.0, 1.0);
    while (value * last - (value * last).round()).abs() > 1e-7 * last.sqrt() * value.abs().max(1.0).sqrt() {
        rest = 1.0 / rest.fract();
        (earlier, last) = (last, rest.floor() * last + earlier);
        if last > 1e7 || last.is_nan() {
            return None;
        }
    }
    Some(last as i128)
}

/// Whole numbers in the proportions of the values. The caller checks whether they do what the values did.
pub(crate) fn whole_numbers(values: &[f64]) -> Option<Vec<i128>> {
    let largest = values.iter().fold(0.0, |largest: f64, value| largest.max(value.abs()));
    let unit = values.iter().map(|value| value.abs()).filter(|&size| size > largest * 1e-9).fold(f64::MAX, f64::min);
    let scale = values.iter().try_fold(1, |scale: i128, value| {
        let below = denominator(value / unit)?;
        (scale / gcd(scale, below)).checked_mul(below).filter(|&scale| scale < 1 << 40)
    })?;
    Some(values.iter().map(|value| (value / unit * scale as f64).round() as i128).collect())
}

/// The variables are the counters, and then how often each rule has fired.
fn is_proof(net: &Net, constraints: &[&AtMost], of_counters: &[i128], of_constraints: &[i128]) -> Option<bool> {
    let add = |sum: &mut i128, weight: i128, number: i64| {
        sum.checked_add(weight.checked_mul(number.into())?).map(|new| *sum = new)
    };
    let (mut factors, mut right) = ([of_counters, &vec![0; net.rules.len()]].concat(), 0);
    for (position, rule) in net.rules.iter().enumerate() {
        rule.gains.iter().try_for_each(|&(counter, gain)| {
            add(&mut factors[net.first.len() + position], of_counters[counter as usize], -gain)
        })?;
    }
    of_counters.iter().zip(&net.first).try_for_each(|(&weight, &count)| add(&mut right, weight, count))?;
    for (constraint, &weight) in constraints.iter().zip(of_constraints) {
        constraint
            .terms
            .iter()
            .try_for_each(|&(variable, number)| add(&mut factors[variable as usize], weight, number))?;
        add(&mut right, weight, constraint.bound)?;
    }
    Some(right < 0 && factors.iter().chain(of_constraints).all(|&factor| factor >= 0))
}

/// The positions of constraints that no solution meets together, if that can be proved.
pub(super) fn refute(net: &Net, constraints: &[&AtMost], budget: &Budget) -> Option<Vec<usize>> {
    let (mut problem, mut rows) =
        (Problem::new(OptimizationDirection::Minimize), vec![Vec::new(); net.first.len() + net.rules.len()]);
    let of_constraints = Vec::from_iter(constraints.iter().map(|_| problem.add_var(1.0, (0.0, f64::INFINITY))));
    for (constraint, &weight) in constraints.iter().zip(&of_constraints) {
        constraint.terms.iter().for_each(|&(variable, number)| rows[variable as usize].push((weight, number as f64)));
    }
    // Where no constraint has a counter, its row is only a bound.
    let of_counters = Vec::from_iter(rows[..net.first.len()].iter_mut().map(|row| {
        let weight = problem.add_var(0.0, (if row.is_empty() { 0.0 } else { f64::NEG_INFINITY }, f64::INFINITY));
        row.extend((!row.is_empty()).then_some((weight, 1.0)));
        weight
    }));
    for (row, rule) in rows[net.first.len()..].iter_mut().zip(&net.rules) {
        row.extend(rule.gains.iter().map(|&(counter, gain)| (of_counters[counter as usize], -gain as f64)));
    }
    rows.into_iter().filter(|row| !row.is_empty()).for_each(|row| problem.add_constraint(row, ComparisonOp::Ge, 0.0));
    let right = of_counters
        .iter()
        .zip(net.first.iter().copied())
        .chain(of_constraints.iter().zip(constraints.iter().map(|constraint| constraint.bound)));
    problem.add_constraint(
        Vec::from_iter(right.filter(|term| term.1 != 0).map(|(&weight, number)| (weight, number as f64))),
        ComparisonOp::Le,
        -1.0,
    );
    let solution = solve(&mut problem, Some(budget)).ok()?;
    let weights = whole_numbers(&Vec::from_iter(
        of_counters.iter().chain(&of_constraints).map(|&weight| solution.var_value(weight)),
    ))?;
    let (of_counters, of_constraints) = weights.split_at(net.first.len());
    is_proof(net, constraints, of_counters, of_constraints)?
        .then(|| (0..constraints.len()).filter(|&position| of_constraints[position] > 0).collect())
}

#[cfg(test)]
mod tests {
    use super::super::net::Rule;
    use super::*;

    #[test]
    fn only_right_weights_are_a_proof() {
        // One token becomes two others, so there are never three of those.
        let net = Net {
            first: vec![1, 0],
            rules: vec![Rule { needs: vec![(0, 1)], gains: vec![(0, -1), (1, 2)], firings: Vec::new() }],
        };
        let [two, three] = [2, 3].map(|count| AtMost::at_least([(1, 1)], count));
        let weights = whole_numbers(&[2.0 / 3.0 + 1e-12, 1.0 / 3.0, 1.0 / 3.0]).unwrap();
        assert_eq!(is_proof(&net, &[&three], &weights[..2], &weights[2..]), Some(true));
        assert_eq!(is_proof(&net, &[&two], &weights[..2], &weights[2..]), Some(false));
        assert_eq!(is_proof(&net, &[&three], &[1, 1], &[1]), Some(false));
    }
}
