"""The registry of protocol families. A new family is one folder and one line here."""

import re

from bridge.drivers import fr85, ft80, oadm, wenglor
from bridge.drivers.family import Family
from bridge.model.spec import Model

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        ft80.FAMILY,
        fr85.FAMILY,
        oadm.FAMILY,
        wenglor.FAMILY,
    )
}
MODELS: dict[str, Model] = {
    model.name: model for family in FAMILIES.values() for model in family.models
}


def family_of(model: Model) -> Family:
    return FAMILIES[model.family]


def find_model(text: str) -> Model | None:
    """The model with this name or type plate, in any case and punctuation."""
    plain = re.sub(r"[\s_./-]", "", text.lower())
    for model in MODELS.values():
        if plain == model.name.replace("-", "") or (plain and re.fullmatch(model.label, plain)):
            return model
    return None
