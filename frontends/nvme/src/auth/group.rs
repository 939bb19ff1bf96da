//! The Diffie-Hellman groups. Numbers are big-endian, and as long as the prime.

use crypto_bigint::BoxedUint;
use crypto_bigint::modular::{BoxedMontyForm, BoxedMontyParams};

use super::primes::prime;

/// The number of the group that leaves Diffie-Hellman out.
pub(super) const NULL_GROUP_ID: u8 = 0;
pub(super) const GENERATOR: &[u8] = &[2];

pub(super) struct Group {
    pub id: u8,
    bits: u32,
    /// What its prime does not share with the others.
    own_digits: u32,
    /// No fewer than RFC 7919 advises for a short exponent.
    pub exponent_bytes: usize,
    /// How long one exponentiation keeps the next away: about ten times what it takes.
    pub turn_ms: u64,
}

/// Cheapest first.
pub(super) static GROUPS: [Group; 5] = [
    Group { id: 1, bits: 2048, own_digits: 0x6128_5c97, exponent_bytes: 32, turn_ms: 10 },
    Group { id: 2, bits: 3072, own_digits: 0x66c6_2e37, exponent_bytes: 35, turn_ms: 30 },
    Group { id: 3, bits: 4096, own_digits: 0x5e65_5f6a, exponent_bytes: 41, turn_ms: 60 },
    Group { id: 4, bits: 6144, own_digits: 0xd0e4_0e65, exponent_bytes: 47, turn_ms: 150 },
    Group { id: 5, bits: 8192, own_digits: 0xc5c6_424c, exponent_bytes: 50, turn_ms: 300 },
];

impl Group {
    /// Whether a host's public value lies between 1 and p - 1, as RFC 7919 (5.1) requires. The
    /// ends would fix the shared secret.
    pub fn admits(&self, value: &[u8]) -> bool {
        let one = BoxedUint::one_with_precision(self.bits);
        BoxedUint::from_be_slice(value, self.bits)
            .is_ok_and(|value| one < value && value < self.prime().wrapping_sub(&one))
    }

    /// Its time does not depend on the value of the exponent. `base` must be admitted.
    pub fn power(&self, base: &[u8], exponent: &[u8]) -> Vec<u8> {
        let modulus = self.prime().to_odd().expect("the prime is odd");
        let base = BoxedUint::from_be_slice(base, self.bits).expect("the base is admitted");
        let exponent_bits = exponent.len() as u32 * 8;
        let exponent = BoxedUint::from_be_slice_truncated(exponent, exponent_bits);
        let base = BoxedMontyForm::new(base, &BoxedMontyParams::new_vartime(modulus));
        base.pow_bounded_exp(&exponent, exponent_bits).retrieve().to_be_bytes().into()
    }

    fn prime(&self) -> BoxedUint {
        BoxedUint::from_be_hex(&prime(self.bits, self.own_digits), self.bits)
            .expect("the prime is in hexadecimal")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The low 64 bits of what Python's `pow` gives, with the primes that OpenSSL prints.
    #[test]
    fn powers_agree_with_another_implementation() {
        let expected: [u64; _] = [
            0xd9823316c1d41e7f,
            0x8b5d5a44cbb869a9,
            0xa7089715162af711,
            0x1e42ce2c4b6a086b,
            0xf60832c0b8e637f9,
        ];
        for (group, low_bits) in GROUPS.iter().zip(expected) {
            let power = group.power(&[3], &[0xa5; 32]);
            assert_eq!(power.len() * 8, group.bits as usize);
            assert!(power.ends_with(&low_bits.to_be_bytes()), "group {}", group.id);
        }
    }

    #[test]
    fn values_that_would_fix_the_secret_are_not_admitted() {
        let group = &GROUPS[0];
        let below_prime = |by: u8| group.prime().wrapping_sub(BoxedUint::from(by)).to_be_bytes();
        for value in
            [&[][..], &[0], &[1], &below_prime(1), &below_prime(0), &[0xff; 256], &[1; 257]]
        {
            assert!(!group.admits(value));
        }
        assert!(group.admits(&[2]) && group.admits(&below_prime(2)));
    }
}
