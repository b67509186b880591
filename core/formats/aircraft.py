"""An aircraft profile, by its name or from a TOML file."""

from dataclasses import fields
from pathlib import Path

from core.aircraft import MULTICOPTER, AircraftProfile
from core.errors import InvalidInput
from core.formats.fields import as_number, as_text, known_members, suggestion
from core.formats.settings import read_toml
from core.formats.text import printable, shown

BUILT_IN = {"ideal": None, MULTICOPTER.name: MULTICOPTER}


def read_aircraft(name: str) -> AircraftProfile | None:
    """None is the ideal aircraft. A file's profile takes what it leaves out from `multicopter`."""
    if name.lower() in BUILT_IN:
        return BUILT_IN[name.lower()]
    if not (path := Path(name)).suffix and not path.exists():
        cause = f"must be {', '.join(BUILT_IN)} or a TOML file, not {shown(name)}; {suggestion(name, BUILT_IN)}"
        raise InvalidInput("aircraft", cause)
    data = read_toml(path, name, "an aircraft profile is a TOML file")
    try:
        members = dict(known_members(data, "", [field.name for field in fields(AircraftProfile)]))
        title = as_text(members.pop("name", printable(path.stem)), "name")
        if not members:
            raise InvalidInput("limits", "none is stated; a profile has lines such as speed_mps = 8.5")
        profile = AircraftProfile(title, **{key: as_number(value, key) for key, value in members.items()})
        profile.check()
    except InvalidInput as error:
        raise InvalidInput(f"{name}, {error.field}", error.cause) from None
    return profile
