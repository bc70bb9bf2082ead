"""The Information Elements in which a DTP/DIA packet travels."""

from functools import cache

from mediator.model.elements import Element, Profile

DEFAULT_ENTERPRISE = 32473  # This number is reserved for documentation.

SOURCE, DEVICE_INFO, FORM, VALUE, UNIT, PROBABILITY, ERROR, CORRECTION = range(3489, 3497)


@cache
def instrument_profile(enterprise: int) -> Profile:
    def element(number: int, name: str, kind: str, semantics: str, description: str) -> Element:
        return Element(
            enterprise,
            number,
            name,
            kind,
            semantics,
            description,
            unit_element="unit" if number == VALUE else None,
            auxiliary=number != VALUE,
        )

    elements = (
        element(SOURCE, "dataSourceId", "unsigned32", "identifier", "ID.1, ID.2 and ID.3"),
        element(DEVICE_INFO, "deviceInfo", "unsigned8", "identifier", "The vendor's DEVINFO"),
        element(FORM, "packetType", "unsigned8", "identifier", "0 FLOAT, 1 to 3 INT1 to INT3"),
        element(VALUE, "value", "float64", "quantity", "The measured value"),
        element(UNIT, "unit", "string", "default", "The unit measure mark"),
        element(PROBABILITY, "errorProbability", "float64", "quantity", "Of a larger error"),
        element(ERROR, "relativeError", "float64", "quantity", "Of the measured value"),
        element(CORRECTION, "correction", "boolean", "default", "Replaces an earlier reading"),
    )
    return Profile("dtpdia", {(enterprise, each.number): each for each in elements})
