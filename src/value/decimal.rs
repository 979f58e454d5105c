//! Exact decimals, as a whole number of their last digit: at a scale of 2, 0.30 is 30 *units*.

use rust_decimal::Decimal;

pub(crate) const MOST_SCALE: u8 = 18;
/// Any decimal of this many digits comes back from binary floating point as it was.
pub(crate) const REAL_DIGITS: u32 = 15;

/// The units in 1.
pub(crate) fn one(scale: u8) -> i64 {
    10i64.pow(scale.into())
}

pub(crate) fn text(units: i64, scale: u32) -> String {
    Decimal::new(units, scale).to_string()
}

/// Nothing is rounded. An error says why the text has no units at this scale.
pub(crate) fn parse(text: &str, scale: u8) -> Result<i64, String> {
    let text = text.trim();
    let number = match text.contains(['e', 'E']) {
        _ if text.contains('_') => None,
        true => Decimal::from_scientific(text).ok(),
        false => Decimal::from_str_exact(text).ok(),
    };
    let number = number.ok_or("write digits with a point, as in 1234.50")?.normalize();
    let missing = u32::from(scale).checked_sub(number.scale());
    let missing = missing.ok_or_else(|| format!("it has more than {scale} digits after the point"))?;
    let units = number.mantissa().checked_mul(10i128.pow(missing)).and_then(|units| i64::try_from(units).ok());
    units.ok_or_else(|| "it has more than 18 digits".to_owned())
}

/// The digits that were written for a real, as far as it can tell.
pub(crate) fn digits_of(real: f64) -> Result<String, String> {
    let text = real.to_string();
    if text.replace('.', "").trim_matches(['-', '0']).len() > REAL_DIGITS as usize {
        return Err(format!("as a number it is exact to only {REAL_DIGITS} digits: write it in quotes"));
    }
    Ok(text)
}
