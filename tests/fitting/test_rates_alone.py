"""The trend models give the same forecast from rates alone as from the counts behind them."""

import numpy as np
import pytest

import jaxmort as jm


def rates_of(data):
    return jm.Population.from_rates(data.rates, data.ages, data.years, sex=data.sex)


def log_means(future):
    """The mean and the standard deviation over paths of the last year's log rate, averaged in three bands of ages."""
    logs = np.log(future.rates.values[..., -1])
    bands = np.stack([band.mean(axis=-1) for band in np.array_split(logs, 3, axis=-1)])
    return bands.mean(axis=1), bands.std(axis=1)


@pytest.mark.parametrize(("model", "sexes"), [("local-trend", ["male"]), ("pooled-trend", ["female", "male"])])
def test_rates_with_many_zeros_give_the_forecast_of_their_counts(model, sexes, tmp_path):
    counts = [jm.synthetic(ages=(10, 39), years=(2000, 2019), sex=sex, size=150_000) for sex in sexes]
    assert np.mean([data.deaths == 0 for data in counts]) > 0.2
    groups = counts, list(map(rates_of, counts))
    fits = [jm.fit(group if len(group) > 1 else group[0], model, progress=False) for group in groups]
    assert all(fit.converged for fit in fits)
    fits[1].save(tmp_path / "fit.nc")
    mean, sd = log_means(jm.forecast(fits[0], 5))
    own_mean, own_sd = log_means(jm.forecast(jm.load(tmp_path / "fit.nc"), 5))
    # The effective exposures of 600 cells are good to about a fifth, and so a spread to a tenth.
    assert np.abs((own_mean - mean) / sd).max() < 0.4
    np.testing.assert_allclose(own_sd, sd, rtol=0.25)
