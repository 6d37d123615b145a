"""Reading a group, its keys, its common grid and its total."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import groups

import jaxmort as jm
from jaxmort.data.keys import keys_of, on_one_grid
from jaxmort.data.readers.pairs import read_pairs
from jaxmort.data.totals import Total, key_of_causes

TABLE = groups.table()


def cells(rows, column="deaths"):
    return rows.pivot(index="age", columns="year", values=column).to_numpy()


@given(st.integers(0, 100), st.sampled_from(",;\t"))
def test_each_member_has_its_own_rows_in_any_order_and_keeps_its_zeros(tmp_path_factory, seed, separator):
    path = tmp_path_factory.mktemp("many") / "areas.csv"
    TABLE.sample(frac=1, random_state=seed).to_csv(path, index=False, sep=separator)
    group = jm.read_many(path, by=["region", "sex"])
    assert list(group) == [f"{region}/{sex}" for region in ("01", "02", "10", "11") for sex in groups.SEXES]
    for (region, sex), rows in TABLE.groupby(["region", "sex"]):
        data = group[f"{region}/{sex}"]
        assert (data.name, data.sex, data.by) == (region, sex, {"region": region, "sex": sex})
        np.testing.assert_array_equal([data.deaths, data.exposures], [cells(rows), cells(rows, "exposure")])


def test_the_sex_is_a_key_only_if_there_are_several():
    assert list(jm.read_many(TABLE, "region", sex="male")) == ["01", "02", "10", "11"]
    assert list(jm.read_many(TABLE, "region")) == list(jm.read_many(TABLE))
    assert list(jm.read_many(TABLE, "sex", population="02")) == ["female", "male"]
    both = jm.read_many(TABLE, "region", sex="total")["02"]
    np.testing.assert_array_equal(
        both.deaths, cells(TABLE.query("region == '02'").groupby(["age", "year"], as_index=False)[["deaths"]].sum())
    )


def test_members_keep_what_they_have_of_a_range_and_last_counts_from_the_groups_end():
    rows = TABLE.query("sex == 'male' and (region != '02' or (year <= 2015 and age >= 70))")
    group = jm.read_many(rows, "region", ages=(65, 84), last=5)
    assert [(data.ages[0], data.years[0], data.years[-1]) for data in group.values()][:2] == [
        (65, 2013, 2017),
        (70, 2013, 2015),
    ]
    short = on_one_grid(group)["02"]
    assert short.shape == group["01"].shape
    np.testing.assert_array_equal(short.deaths[short.observed], group["02"].deaths.ravel())
    with pytest.raises(jm.InputError, match="1990"):
        jm.read_many(rows, "region", years=(1990, 2017))


def test_age_groups_that_differ_are_refused_and_a_divided_open_group_is_named():
    fine = jm.synthetic(ages=(60, 89), years=(2000, 2004))
    with pytest.raises(jm.InputError, match="--age-groups"):
        on_one_grid({"a": fine, "b": fine.group_ages(range(60, 90, 5))})
    with pytest.warns(jm.DataWarning, match="last age group of b"):
        coarse = on_one_grid({"a": fine, "b": fine.group_ages(range(60, 86))})["b"]
    assert coarse.observed.all(axis=1).tolist() == [True] * 25 + [False] * 5


def test_totals_are_left_out_with_a_warning_and_causes_share_a_table_of_exposures():
    rows = groups.causes()
    total = rows.groupby(["age", "year", "exposure"], as_index=False)["deaths"].sum().assign(cause="Total")
    with pytest.warns(jm.DataWarning, match="'Total' are left out"):
        group = jm.read_many(
            pd.concat([rows, total]).drop(columns="exposure"), "cause", exposures=total[["age", "year", "exposure"]]
        )
    assert (list(group), key_of_causes(group)) == (["a", "b", "c"], "cause")
    whole = Total.of(group, list(group))
    np.testing.assert_array_equal([whole.data.deaths, whole.data.exposures], [cells(total), cells(total, "exposure")])
    np.testing.assert_allclose(list(whole.weights.values()), 1)


def test_populations_are_weighted_by_their_exposures():
    group = jm.read_many(TABLE)
    whole = Total.of(group, list(group))
    assert key_of_causes(group) is None
    np.testing.assert_allclose(
        sum(whole.weights[label] * data.rates for label, data in group.items()), whole.data.rates
    )


@pytest.mark.parametrize(
    ("rows", "by", "message"),
    [
        (TABLE, "district", "district"),
        (TABLE, "year", "cannot be a key"),
        (TABLE.assign(region=TABLE["region"].mask(TABLE.index == 70, "")), "region", "has no region"),
        (TABLE.assign(deaths=TABLE["deaths"].mask(TABLE.index == 130, -1)), "region", "In 02/female"),
    ],
)
def test_a_refusal_names_its_cause(rows, by, message):
    with pytest.raises(jm.InputError, match=message):
        jm.read_many(rows, by)


def test_keys_come_from_the_columns_or_the_labels_or_the_names():
    group = jm.read_many(TABLE)
    plain = [jm.Population(d.deaths, d.exposures, d.ages, d.years, sex=d.sex, name=d.name) for d in group.values()]
    expected = list(keys_of(group).values())
    assert list(keys_of(dict(zip(group, plain, strict=True))).values()) == expected
    assert list(keys_of(dict(zip("abcdefgh", plain, strict=True))).values()) == expected


@pytest.mark.parametrize("text", ["a,b\n01,02\n02,10\n", "\ufeffa;b\r\n01;02\r\n\r\n02;10", 'a b\n"01" "02"\n02 10'])
def test_pairs_are_read_in_any_dialect(text, tmp_path):
    (tmp_path / "pairs.csv").write_text(text, encoding="utf-8", newline="")
    assert read_pairs(tmp_path / "pairs.csv") == [("a", "b"), ("01", "02"), ("02", "10")]


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "xlsx"])
@pytest.mark.parametrize("pairs", [[("01", "02"), ("02", "10")], [("Upper Town", "Port"), ("Port", "Old Mill")]])
def test_pairs_are_a_table_like_any_other(pairs, suffix, index, tmp_path):
    frame = pd.DataFrame(pairs, columns=["a", "b"])
    (frame.to_excel if suffix == "xlsx" else frame.to_csv)(tmp_path / f"pairs.{suffix}", index=index)
    assert read_pairs(tmp_path / f"pairs.{suffix}") == [("a", "b"), *pairs]
    assert read_pairs(frame.reset_index() if index else frame) == pairs


def test_a_folder_gives_each_population_and_sex(data_dir):
    group = jm.read_many(data_dir / "hmd", population=["ISL", "LUX"], ages=(0, 89), years=(2000, 2009))
    assert list(group) == ["ISL/female", "ISL/male", "LUX/female", "LUX/male"]
    alone = jm.read(data_dir / "hmd" / "LUX.Deaths_1x1.txt", sex="male", ages=(0, 89), years=(2000, 2009))
    assert group["LUX/male"].fingerprint() == alone.fingerprint()
