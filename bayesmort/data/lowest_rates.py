"""The lowest recent death rates among 30 countries of the Human Mortality Database."""

import numpy as np

# These are the midpoints of five-year age groups.
_AGES = (2, 12, 22, 32, 42, 52, 62, 72, 82, 92, 102)
_RATES = {
    "female": (9e-5, 4e-5, 1.3e-4, 2.4e-4, 5.6e-4, 0.0015, 0.003, 0.0086, 0.03, 0.12, 0.22),
    "male": (1.1e-4, 4e-5, 3.5e-4, 4.6e-4, 9.4e-4, 0.0024, 0.0069, 0.018, 0.057, 0.18, 0.22),
}


def lowest_rates(ages: np.ndarray, sex: str) -> np.ndarray:
    """Interpolate the lowest rates at these ages.

    Any sex other than "male" gets the female rates, and infants get the rate at age two.
    """
    return np.exp(np.interp(ages, _AGES, np.log(_RATES.get(sex, _RATES["female"]))))
