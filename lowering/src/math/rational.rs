//! Quick `erf` and `tanh` for f32. The coefficients are minimax fits of the relative error.

use super::float::polynomial;
use crate::code::Reg;

/// `x * numerator(x^2) / denominator(x^2)` up to `limit`, from where the function rounds to 1.
struct OddRational {
    numerator: &'static [f64],
    denominator: &'static [f64],
    limit: f64,
}

const ERF: OddRational = OddRational {
    numerator: &[std::f64::consts::FRAC_2_SQRT_PI, 0.18755999, 0.052444577, 0.003661784, 0.00028582563, 2.1167457e-06],
    denominator: &[1.0, 0.49955362, 0.11299799, 0.014760568, 0.00114332, 3.8826653e-05],
    limit: 3.84,
};

const TANH: OddRational = OddRational {
    numerator: &[1.0, 0.13379721, 0.0034940387, 2.0583546e-05, 1.3319152e-08],
    denominator: &[1.0, 0.46713036, 0.02587109, 0.00032830995, 7.762054e-07],
    limit: 9.02,
};

impl OddRational {
    fn at<'c>(&self, x: Reg<'c>) -> Reg<'c> {
        let size = x.abs();
        let square = x * x;
        let ratio = size * polynomial(square, self.numerator) / polynomial(square, self.denominator);
        ratio.at_most(1.0).unless(size.ge(self.limit), 1.0).with_sign_of(x)
    }
}

pub fn erf(x: Reg<'_>) -> Reg<'_> {
    ERF.at(x)
}

pub fn tanh(x: Reg<'_>) -> Reg<'_> {
    TANH.at(x)
}
