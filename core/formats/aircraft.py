"""An aircraft profile, by its name or from a TOML file."""

import tomllib
from dataclasses import fields
from pathlib import Path

from core.aircraft import MULTICOPTER, AircraftProfile
from core.errors import InvalidInput
from core.formats.fields import as_number, as_text, known_members, suggestion
from core.formats.text import decode, printable, read_bytes, shown

BUILT_IN = {"ideal": None, MULTICOPTER.name: MULTICOPTER}


def read_aircraft(name: str) -> AircraftProfile | None:
    """None is the ideal aircraft. A file's profile takes what it leaves out from `multicopter`."""
    if name.lower() in BUILT_IN:
        return BUILT_IN[name.lower()]
    if not (path := Path(name)).suffix and not path.exists():
        cause = f"must be {', '.join(BUILT_IN)} or a TOML file, not {shown(name)}; {suggestion(name, BUILT_IN)}"
        raise InvalidInput("aircraft", cause)
    guesses: list[str] = []
    text = decode(read_bytes(path), name, guesses)
    if guesses:
        raise InvalidInput(name, "is in a legacy encoding; save it as UTF-8")
    try:
        data = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InvalidInput(name, f"is not valid TOML: {error}") from None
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
