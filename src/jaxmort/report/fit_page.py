"""The page of one fit."""

from jaxmort.report.outlook import Outlook


def fit_page(outlook: Outlook) -> str:
    """The text of `report.html`."""
    return f'<!doctype html><meta charset="utf-8"><title>jaxmort</title>{outlook.fit._repr_html_()}'
