"""The words of a table of members: its headings by role, and what its cells may say.

All are without case, spacing and punctuation. A heading is also matched without words such as "of" and "annual".
"""

from itertools import product

from jaxmort.data.register import PERSONAL
from jaxmort.data.tables.vocabulary import SEX_WORDS

_SPOUSES = (
    "spouse spouses partner partners widow widows survivor survivors dependant dependants dependent dependents "
    "reversion reversionary contingent joint jointlife"
)


def _of_spouse(headings: str) -> str:
    """As in "spouse's age" and "age of spouse"."""
    return " ".join(f"{spouse}{what} {what}{spouse}" for spouse, what in product(_SPOUSES.split(), headings.split()))


def _meanings(**words: str) -> dict[str, str]:
    return {word: meaning for meaning, listed in words.items() for word in listed.split()}


HEADINGS = PERSONAL | {
    "age": "age exactage currentage attainedage agevaluation alter edad leeftijd",
    "amount": "amount pension annuity benefit payment pensionamount annuityamount benefitamount montant rente betrag",
    "population": "population group region country",
    "deferment": "deferment deferred deferral defer defermentperiod deferredperiod deferralperiod toretirement",
    "retirement age": "retirementage ageretirement normalretirementage nra pensionage normalpensionage npa retage "
    "retireage startage commencementage vestingage",
    "retirement date": "retirementdate dateretirement dateretired normalretirementdate nrd dor commencementdate "
    "pensionstartdate annuitystartdate",
    "term": "term paymentterm",
    "escalation": "escalation escalationrate indexation indexationrate increase increases pensionincrease "
    "pensionincreases increaserate rateincrease inflation inflationrate cola colarate",
    "revaluation": "revaluation revaluationrate increasedeferment increasesdeferment",
    "frequency": "frequency freq paymentfrequency frequencypayment payfrequency paymentfreq paymentmode "
    "paymentsperyear paymentsayear paymentsperannum instalmentsperyear installmentsperyear",
    "status": "status memberstatus membershipstatus pensionstatus policystatus vitalstatus",
    "death": "datedeath deathdate dod",
    "guarantee": "guarantee guaranteed guaranteeperiod guaranteedperiod guaranteeterm guaranteedterm certainperiod "
    "periodcertain certain",
    "guarantee left": "guaranteeleft guaranteeremaining remainingguarantee outstandingguarantee guaranteeoutstanding "
    "remainingguaranteeperiod",
    "spouse pension": _of_spouse("pension amount annuity benefit pensionamount"),
    "spouse share": "reversion " + _of_spouse("share fraction proportion percent percentage pct pensionpercentage"),
    "spouse age": _of_spouse("age"),
    "spouse birth": _of_spouse("birth datebirth birthdate dob"),
    "spouse sex": _of_spouse("sex gender"),
}
DATED = ("birth", "retirement date", "death", "spouse birth")

UNSTATED = "unstated"
_EMPTY = dict.fromkeys(("", "na", "nan", "none", "null"), UNSTATED)
STATUSES = _EMPTY | _meanings(
    alive="alive living live inforce",
    active="active employed employee contributing",
    deferred="deferred deferredmember deferredpensioner deferredvested preserved vested terminatedvested",
    pensioner="pensioner retired retiree inpayment currentpensioner annuitant spouse widow widower dependant "
    "dependent beneficiary survivor",
    dead="dead deceased died death",
    left="transferred transferredout transferout commuted refunded surrendered lapsed cancelled exited noliability",
)
PAYMENTS_A_YEAR = _EMPTY | _meanings(
    **{
        "1": "1 annual annually yearly year a y",
        "2": "2 halfyearly semiannual semiannually sixmonthly h",
        "3": "3",
        "4": "4 quarterly quarter q",
        "6": "6",
        "12": "12 monthly month m",
    }
)
SPOUSE_SEXES = _EMPTY | SEX_WORDS
