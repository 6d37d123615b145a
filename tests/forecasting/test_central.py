"""Published tables are life tables, and have the life expectancy that is published beside them."""

import numpy as np
import pytest

import jaxmort as jm
from jaxmort.forecasting.central import LEEWAY

pytestmark = pytest.mark.filterwarnings("ignore::jaxmort.errors.DataWarning")
QUANTILES = {"high": "q90", "central": "q50", "low": "q10"}
ABRIDGED = [0, 1, *range(5, 101, 5)]


@pytest.fixture(scope="module")
def fit(lee_carter_fit, population):
    """Ages change at paces of their own, so that they do not move in step."""
    data = population(ABRIDGED, range(1970, 2020, 5), sex="female", last_age_width=np.inf)
    beta = np.random.default_rng(0).lognormal(0, 0.4, (250, len(ABRIDGED))) / len(ABRIDGED)
    alpha = np.log(2e-4 + np.exp(-10 + 0.09 * (data.ages + 2)) + 0.01 * (data.ages == 0))
    return lee_carter_fit(data, fixed={"alpha": alpha}, beta=beta)


@pytest.fixture(scope="module")
def future(fit):
    return jm.forecast(fit, to=2064, draws=250)


def test_the_columns_are_those_of_a_life_table(future):
    table = future.life_table().query("year == 2050")
    m, q, alive, dying, lived, left, e = table.iloc[:, 2:].to_numpy().T
    assert table["age"].tolist() == list(range(111))
    np.testing.assert_allclose(q[1:], [*(m / (1 + m / 2))[1:-1], 1])
    np.testing.assert_allclose(alive, 1e5 * np.cumprod([1, *(1 - q[:-1])]))
    np.testing.assert_allclose(
        [dying, dying / lived, left, e], [alive * q, m, lived[::-1].cumsum()[::-1], left / alive]
    )
    assert np.all(np.diff(m[30:]) >= 0)


@pytest.mark.parametrize("variant", QUANTILES)
def test_a_variant_has_its_quantile_of_life_expectancy(future, variant):
    """A period's is the mean of its years'. Age 65 gives way where the young ages would cross the central table."""
    table = future.life_table(variant)
    is_held = (table["age"] == 20) & np.isclose(table["mx"], future.life_table()["mx"]) & (variant != "central")
    held = table.loc[is_held, "year"] // 5 * 5
    reached = table.assign(year=table["year"] // 5 * 5).groupby(["year", "age"], as_index=False)["ex"].mean()
    both = reached.merge(future.life_expectancy(kinds="period").summary())
    assert len(both) == 18
    both = both[(both["age"] == 0) | ~both["year"].isin(held)]
    errors = (both["ex"] - both[QUANTILES[variant]]).abs().groupby(both["age"]).max()
    assert errors[0] < 0.002
    assert errors[65] < 1.02 * LEEWAY


def test_the_variants_are_in_order_at_every_age(future):
    high, central, low = (future.life_table(variant)["mx"] for variant in QUANTILES)
    assert np.all((high <= central) & (central <= low))


def test_a_cohort_is_followed_past_the_horizon_to_its_end(future):
    table = future.life_table(cohort="1950,2020-2024")
    assert table.groupby("cohort")["age"].agg(["min", "max"]).to_numpy().tolist() == [[20, 110], *[[0, 110]] * 5]
    published = future.life_expectancy(0, kinds="cohort").summary().set_index("year")
    assert table.query("age == 0")["ex"].mean() == pytest.approx(published.loc[2020, "q50"], abs=0.002)
    with pytest.raises(jm.InputError, match="born in 1800"):
        future.life_table(cohort=1800)


def test_without_uncertainty_a_cohort_meets_the_rates_of_its_years(lee_carter_fit):
    future = jm.forecast(lee_carter_fit(), 5, draws=2, uncertainty="parameters")
    table = future.life_table(cohort=1950).query("age < 90")
    np.testing.assert_allclose(table["mx"], np.exp(-10 + 0.09 * table["age"] - 0.02 * (table["year"] - 2005.5)), 1e-3)


@pytest.mark.parametrize("step", [1, 5])
def test_survival_ratios_keep_a_stationary_population_as_it_is(future, step):
    table = future.life_table().query(f"year < {2020 + step}").groupby("age")["Lx"].mean()
    people = table.groupby(table.index // step).sum().to_numpy()
    ratios = future.survival_ratios(step).query("year == 2020")
    assert ratios["age"].tolist() == list(range(-step, 111, step))
    survivors = np.append(step * 1e5, people) * ratios["central"].to_numpy()
    np.testing.assert_allclose([*survivors[:-2], survivors[-2:].sum()], people)


def test_trajectories_are_whole_paths_under_the_middle_years(future):
    table = future.trajectories(5).pivot(index="Trajectory", columns="Year", values="e0")
    draws = future.life_expectancy(0, kinds="period").draws.sel(year=future.years).squeeze()
    assert table.columns.tolist() == list(range(2023, 2064, 5))
    np.testing.assert_allclose(table, draws[::50], rtol=1e-6)
    yearly = future.trajectories(5, single=True)["e0"].to_numpy()
    np.testing.assert_allclose(yearly.reshape(5, -1, 5).mean(axis=2), table)


def test_targets_are_met_under_other_assumptions_and_past_the_horizon(fit, future):
    assumed = {"draws": 250, "target_e0": {2060: 88, 2040: 82.5}, "long_term_rate": 0.01}
    aimed = jm.forecast(fit, to=2064, **assumed)
    reached = jm.life_table(aimed.rates.sel(year=[2040, 2060]))["ex"].sel(age=0).median("draw")
    np.testing.assert_allclose(reached, [82.5, 88], atol=0.002)
    np.testing.assert_allclose(np.log(aimed.rates / future.rates).std("draw"), 0, atol=1e-9)
    stressed = jm.forecast(fit, 10, scale=0.8, **assumed)
    np.testing.assert_allclose(stressed.rates, 0.8 * aimed.rates[..., :2], rtol=1e-4)


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ({2015: 80}, "begins in 2020"),
        ({2040: 80, 2044: 81}, "one period"),
        ({2040: 140}, "out of reach"),
        ({2040: float("nan")}, "Cannot use"),
        (88, "Cannot use"),
        ({"male": {2040: 80}}, "none is for"),
    ],
)
def test_bad_targets_are_refused(fit, targets, message):
    with pytest.raises(jm.InputError, match=message):
        jm.forecast(fit, to=2064, draws=250, target_e0=targets)
