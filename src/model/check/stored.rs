//! A type's `base`, `scale` and `stored`, and whether a column can keep its values that way.

use std::sync::Arc;

use super::reader::Reader;
use crate::diagnostic::{Diagnostic, Span};
use crate::model::{Affinity, Class, Column, Form};
use crate::syntax::document::{Item, Node};
use crate::value::decimal::{MOST_SCALE, REAL_DIGITS};
use crate::value::{Base, UuidSpelling, Val};

pub(super) const BASES: [Base; 8] =
    [Base::Int, Base::Real, Base::String, Base::Bool, Base::Decimal(0), Base::Time, Base::Date, Base::UUID];

impl Reader {
    /// The base with its scale or spelling, and the form.
    pub fn stored(&mut self, item: &Item, name: Span, base: Base) -> (Base, Form) {
        let base = self.scaled(item, name, base);
        let (base, form) = match item.get("stored") {
            None => None,
            Some(stored) if base == Base::Bool => self.words(stored).map(|words| (base, Form::Words(words))),
            Some(stored) => self.form(stored, base),
        }
        .unwrap_or((base, Form::default_for(base)));
        match (base, &form) {
            (Base::Decimal(scale), Form::DecimalNumber) if u32::from(scale) > REAL_DIGITS => {
                let error = Diagnostic::error(name, format!("a number keeps only {REAL_DIGITS} digits"));
                self.report(error.hint("add `stored = \"text\"` or `\"units\"`"));
                (base, Form::DecimalText)
            }
            _ => (base, form),
        }
    }

    /// The same in a database that has a type for each base. The type's first column may tell the scale.
    pub fn stored_natively(&mut self, item: &Item, name: Span, base: Base, first: Option<&Column>) -> (Base, Form) {
        let class = first.and_then(Column::class);
        let base = match class {
            Some(Class::Numeric(Some(scale))) if base.is_decimal() && item.get("scale").is_none() => {
                Base::Decimal(scale)
            }
            _ => self.scaled(item, name, base),
        };
        let form = match item.get("stored") {
            None => None,
            Some(stored) if base == Base::Bool => self.words(stored).map(|words| (base, Form::Words(words))),
            Some(stored) => self.form(stored, base),
        };
        form.filter(|(_, form)| class.is_some_and(|class| class.needs(form))).unwrap_or((base, Form::Working))
    }

    fn scaled(&mut self, item: &Item, name: Span, base: Base) -> Base {
        match (base, item.get("scale")) {
            (Base::Decimal(_), Some(given)) => {
                let digits =
                    if let Some(Val::Int(digits)) = given.as_value() { u8::try_from(digits).ok() } else { None };
                let what = format!("the number of digits after the point, from 0 to {MOST_SCALE}");
                Base::Decimal(self.expect(digits.filter(|&digits| digits <= MOST_SCALE), given, &what).unwrap_or(2))
            }
            (Base::Decimal(_), None) => {
                let error = Diagnostic::error(name, "a decimal needs a `scale`");
                self.report(error.hint("add `scale = 2`, for two digits after the point"));
                Base::Decimal(2)
            }
            (_, given) => {
                given.inspect(|given| self.report(Diagnostic::error(given.span, "only a decimal has a `scale`")));
                base
            }
        }
    }

    fn form(&mut self, stored: &Item, base: Base) -> Option<(Base, Form)> {
        let choices = Form::choices(base);
        if choices.is_empty() {
            let error = Diagnostic::error(stored.span, format!("there is only one way to store {}", base.name()));
            return self.ok(Err(error.hint("`stored` goes with the bases decimal, time, uuid and bool")));
        }
        let text = self.text(stored)?;
        let found = choices.iter().find(|(name, ..)| *name == &*text.text).map(|(_, form, base)| (*base, form.clone()));
        let names = choices.iter().map(|(name, ..)| *name);
        self.ok(found.ok_or_else(|| Diagnostic::unknown(text.span, "form", &text.text, names)))
    }

    fn words(&mut self, stored: &Item) -> Option<Arc<[Val; 2]>> {
        let word = |item: &Item| {
            item.as_value()
                .filter(|word| word.fits(Base::Int) || word.as_str().is_some_and(|text| !text.contains('\0')))
        };
        let words = match &stored.value {
            Node::List(items) if let [yes, no] = &items[..] => word(yes).zip(word(no)),
            _ => None,
        };
        let words = words.filter(|(yes, no)| yes.plain() != no.plain()).map(|(yes, no)| Arc::new([yes, no]));
        self.expect(words, stored, "what is stored for true and for false, as in `[\"t\", \"f\"]`")
    }
}

/// Why the column cannot keep values of this base in this form, with a hint. The form is not that of a plain type.
pub(super) fn misfit(column: &Column, base: Base, form: &Form) -> Option<(&'static str, &'static str)> {
    let is_number =
        matches!(form, Form::DecimalNumber | Form::Ticks(_)) || (base.is_decimal() && *form == Form::Working);
    match (column.affinity, form) {
        (Affinity::Text, Form::Ticks(_)) => Some(("turns numbers into text", "write `stored = \"sql\"` or `\"iso\"`")),
        (Affinity::Text, _) if is_number => Some(("turns numbers into text", "write `stored = \"text\"`")),
        (Affinity::Numeric | Affinity::Real, Form::DecimalText) | (Affinity::Real, Form::Working)
            if base.is_decimal() =>
        {
            Some(("would turn that into another number", "write `stored = \"number\"`"))
        }
        (Affinity::Numeric, Form::TimeText(_)) if column.ty.base == Base::Int => {
            Some(("holds ints", "write `stored = \"seconds\"` or `\"millis\"`"))
        }
        _ if column.ty.base == Base::Int
            && matches!(base, Base::Date | Base::Uuid(UuidSpelling::Hyphens | UuidSpelling::Hex)) =>
        {
            Some(("holds ints", "leave it out of `columns`"))
        }
        _ => None,
    }
}
