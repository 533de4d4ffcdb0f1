//! What one customer draws over weeks. The figures are made up, and follow no model that learning assumes.

use crate::{
    grid::Place,
    simulate::{
        profile::{Swing, daily_shape},
        random::Random,
    },
};

/// The mean of [`daily_shape`].
const MEAN_SHAPE: f64 = 0.647;
/// Up to this filed size in kW a load is a single home, whose appliances show one by one.
const HOME_KW: f64 = 6.0;

pub(super) struct Demand {
    pub place: Place,
    mean_kw: f64,
    kvar_per_kw: f64,
    /// By how many hours its day is late, and how much of it is that of a business.
    delay_h: f64,
    business: f64,
    /// The sigma of the logarithm of its own variation, and the hours over which that is forgotten.
    spread: f64,
    memory_h: f64,
    is_home: bool,
    swings: [Swing; 2],
}

impl Demand {
    /// A customer that is filed with some kW and kvar, which are about twice its mean.
    pub fn filed(place: Place, [p_kw, q_kvar]: [f64; 2], random: &mut Random) -> Self {
        let level = 0.52 * (0.35 * random.normal()).exp();
        let ratio = if p_kw > 0.0 { q_kvar / p_kw } else { 0.33 };
        Self { is_home: p_kw < HOME_KW, ..Self::new(place, level * p_kw, ratio, random) }
    }

    pub fn new(place: Place, mean_kw: f64, kvar_per_kw: f64, random: &mut Random) -> Self {
        Self {
            place,
            mean_kw,
            kvar_per_kw: kvar_per_kw + 0.06 * random.normal(),
            delay_h: random.normal(),
            business: random.between(0.0, 1.0).powi(3),
            spread: random.between(0.1, 0.35),
            memory_h: 2.0 * (0.7 * random.normal()).exp(),
            is_home: false,
            swings: Default::default(),
        }
    }

    /// Its kW and kvar at the next hour, when all loads are `common` times the usual.
    pub fn next(&mut self, hour: f64, common: f64, random: &mut Random) -> [f64; 2] {
        let own_hour = hour - self.delay_h;
        let is_open = (hour / 24.0).rem_euclid(7.0) < 5.0;
        let from_noon = (own_hour.rem_euclid(24.0) - 12.5) / 5.0;
        let business = 0.6 + if is_open { 1.5 * (-from_noon.powi(4)).exp() } else { 0.0 };
        let shape =
            self.business * business + (1.0 - self.business) * daily_shape(own_hour) / MEAN_SHAPE;
        let [own, reactive] =
            self.swings.each_mut().map(|swing| swing.advance(hour, self.memory_h, random));
        let mut share = shape * common * (self.spread * own - self.spread.powi(2) / 2.0).exp();
        if self.is_home {
            let (is_on, appliance) = (random.chance(0.06 * shape), random.between(1.0, 4.0));
            share = 0.85 * share + if is_on { appliance } else { 0.0 };
        }
        [1.0, self.kvar_per_kw + 0.04 * reactive].map(|part| part * share * self.mean_kw)
    }
}
