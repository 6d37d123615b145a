"""Make the outlines and names of countries that maps use, from Natural Earth, which is in the public domain.

    pip install pyshp shapely
    python docs/outlines.py ne_50m_admin_0_countries.shp jaxmort/report/drawing/countries.json

The file is "Admin 0 - Countries" at 1:50m, from naturalearthdata.com. Its units are regrouped into the places for which
the UN publishes mortality.
"""

import json
import sys
from pathlib import Path

import numpy as np
import shapefile
import shapely

UNITS = 370
"""To the Earth's radius, which makes the map 2,000 wide."""
TOLERANCE, SMALLEST, VISIBLE = 0.6, 2.0, 45.0
"""In those units: the error of an outline, the area of the least island, and that below which a place is a dot."""
NAMES = ("ADMIN", "NAME", "NAME_LONG", "NAME_EN", "FORMAL_EN", "NAME_CIAWF", "NAME_SORT", "NAME_ALT")
LANGUAGES = ("DE", "ES", "FR", "IT", "NL", "PL", "PT", "RU", "SV", "TR", "ZH")
MERGED = {"SOL": "SOM", "CYN": "CYP", "ALD": "FIN"}
LEFT_OUT = ("ATA", "ATC", "IOA")
CRIMEA = (34.2, 45.2)
# The name and ISO codes of each place that Natural Earth draws as part of another or not at all, and a point in it.
APART = {
    "GUF": ("French Guiana", "GF", "254", "FRA", (-53.2, 4.0)),
    "GLP": ("Guadeloupe", "GP", "312", "FRA", (-61.5, 16.2)),
    "MTQ": ("Martinique", "MQ", "474", "FRA", (-61.0, 14.6)),
    "REU": ("Réunion", "RE", "638", "FRA", (55.5, -21.1)),
    "MYT": ("Mayotte", "YT", "175", "FRA", (45.1, -12.8)),
    "BES": ("Bonaire, Sint Eustatius and Saba", "BQ", "535", "NLD", (-68.3, 12.2)),
    "TKL": ("Tokelau", "TK", "772", "NZL", (-171.8, -9.2)),
    "GIB": ("Gibraltar", "GI", "292", None, (-5.35, 36.14)),
}
# As the UN, the WHO, the World Bank and the Human Mortality Database write them.
OTHER_NAMES = {
    "BOL": ["Bolivia (Plurinational State of)"],
    "CIV": ["Côte d'Ivoire"],
    "COD": ["Congo, Dem. Rep.", "DR Congo"],
    "COG": ["Congo", "Congo, Rep."],
    "DEU": ["DEUTNP"],
    "EGY": ["Egypt, Arab Rep."],
    "FLK": ["Falkland Islands (Malvinas)"],
    "FRA": ["FRATNP", "FRACNP"],
    "FSM": ["Micronesia (Fed. States of)", "Micronesia (Federated States of)", "Micronesia, Fed. Sts."],
    "GBR": ["GBR_NP", "UK", "United Kingdom of Great Britain and Northern Ireland"],
    "GRC": ["EL"],
    "HKG": ["China, Hong Kong SAR", "Hong Kong SAR, China"],
    "IRN": ["Iran (Islamic Republic of)", "Iran, Islamic Rep."],
    "KOR": ["Korea", "Korea, Rep."],
    "KOS": ["Kosovo (under UNSC res. 1244)", "XK", "XKX", "412"],
    "LAO": ["Lao PDR"],
    "MAC": ["China, Macao SAR", "Macao SAR, China"],
    "MAF": ["Saint Martin (French part)"],
    "NLD": ["Netherlands (Kingdom of the)"],
    "NZL": ["NZL_NP"],
    "PRK": ["Dem. People's Republic of Korea"],
    "PSX": ["State of Palestine", "West Bank and Gaza"],
    "SXM": ["Sint Maarten (Dutch part)"],
    "TUR": ["Türkiye"],
    "TWN": ["China, Taiwan Province of China"],
    "VEN": ["Venezuela (Bolivarian Republic of)", "Venezuela, RB"],
    "WLF": ["Wallis and Futuna Islands"],
}


def equal_earth(degrees: np.ndarray) -> np.ndarray:
    """Longitudes and latitudes in the Equal Earth projection, with y downwards."""
    a1, a2, a3, a4 = 1.340264, -0.081106, 0.000893, 0.003796
    longitude, latitude = np.radians(degrees).T
    theta = np.arcsin(np.sqrt(3) / 2 * np.sin(latitude))
    slope = a1 + 3 * a2 * theta**2 + 7 * a3 * theta**6 + 9 * a4 * theta**8
    x = 2 / np.sqrt(3) * longitude * np.cos(theta) / slope
    y = a1 * theta + a2 * theta**3 + a3 * theta**7 + a4 * theta**9
    return UNITS * np.column_stack([x, -y])


def path(ring: shapely.LinearRing) -> str:
    """In SVG, by whole steps."""
    points = np.round(ring.coords[:-1]).astype(int)
    steps = np.diff(points, axis=0)
    steps = steps[steps.any(axis=1)]
    return "M{} {}l{}z".format(*points[0], " ".join(map(str, steps.ravel())).replace(" -", "-")) if len(steps) else ""


def drawn(parts: list[shapely.Polygon], point: tuple[float, float]) -> dict:
    """A place's outline, the box of its largest part, and a dot if that part is too small to see."""
    whole = shapely.transform(shapely.union_all(parts), equal_earth).simplify(TOLERANCE)
    kept = [part for part in shapely.get_parts(whole) if part.area > SMALLEST]
    largest = max(kept, key=shapely.area, default=None)
    dot = equal_earth(np.array([point]))[0].round().astype(int).tolist()
    return {
        "outline": "".join(path(ring) for ring in shapely.get_rings(kept)) if kept else "",
        "box": [round(edge) for edge in largest.bounds] if largest else dot * 2,
        "dot": None if largest and largest.area > VISIBLE else dot,
    }


def take(parts: list[shapely.Polygon], point: tuple[float, float], degrees: float) -> list[shapely.Polygon]:
    """Remove the parts that lie so near a point, and return them."""
    near = [part for part in parts if part.distance(shapely.Point(point)) <= degrees]
    parts[:] = [part for part in parts if part not in near]
    return near


def main(source: str, destination: str) -> None:
    read = {each.record["ADM0_A3"]: each for each in shapefile.Reader(source).shapeRecords()}
    parts = {code: list(shapely.get_parts(shapely.geometry.shape(each.shape))) for code, each in read.items()}
    for code, whole in MERGED.items():
        parts[whole] += parts.pop(code)
    parts["UKR"] += take(parts["RUS"], CRIMEA, 0)
    places = []
    for code, (name, letters, number, whole, point) in APART.items():
        own = take(parts[whole], point, 1) if whole else []
        places.append({"names": [name, code, letters, number]} | drawn(own, point))
    for code in parts.keys() - LEFT_OUT:
        record = read[code].record
        fields = [*NAMES, *(f"NAME_{language}" for language in LANGUAGES), "ISO_A3_EH", "ISO_A2_EH", "ISO_N3_EH"]
        names = [*(record[field] for field in fields), *OTHER_NAMES.get(code, ())]
        names = [name for name in dict.fromkeys(names) if name not in ("", "-99")]
        places.append({"names": names} | drawn(parts[code], (record["LABEL_X"], record["LABEL_Y"])))
    places.sort(key=lambda place: place["names"])
    lines = [json.dumps(place, ensure_ascii=False, separators=(",", ":")) for place in places]
    Path(destination).write_text("[\n" + ",\n".join(lines) + "\n]\n", encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
