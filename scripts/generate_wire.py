"""Generate core/wire/generated/ from protos/. With --check, fail if it is out of date instead."""

import argparse
import re
import sys
import sysconfig
import tempfile
from pathlib import Path

from grpc_tools import protoc

ROOT = Path(__file__).resolve().parents[1]
PROTOS = ROOT / "protos"
TARGET = ROOT / "core" / "wire" / "generated"
PACKAGE = "core.wire.generated"


def generate() -> dict[str, str]:
    """The text of each generated file, by name."""
    plugins = Path(sysconfig.get_path("scripts"))
    sources = sorted(path.relative_to(PROTOS).as_posix() for path in PROTOS.rglob("*.proto"))
    with tempfile.TemporaryDirectory() as folder:
        common = ["protoc", f"--proto_path={PROTOS}"]
        messages = [f"--plugin={plugins / 'protoc-gen-mypy'}", f"--python_out={folder}", f"--mypy_out=quiet:{folder}"]
        service = [
            f"--plugin={plugins / 'protoc-gen-mypy_grpc'}",
            f"--grpc_python_out={folder}",
            f"--mypy_grpc_out=quiet:{folder}",
        ]
        if protoc.main([*common, *messages, *sources]) or protoc.main([*common, *service, "airlane/v1/uss.proto"]):
            sys.exit("protoc failed")
        files = {path.name: relocate(path.read_text(encoding="utf-8")) for path in Path(folder).rglob("*_pb2*")}
    return files | {"__init__.py": '"""Generated from protos/ by scripts/generate_wire.py. Do not edit."""\n'}


def relocate(text: str) -> str:
    """Move Python modules out of `airlane.v1`, which is the command line's package. Names on the wire stay."""
    text = re.sub(r"^from airlane\.v1 import ", f"from {PACKAGE} import ", text, flags=re.MULTILINE)
    return re.sub(r"\bairlane\.v1\.(\w+_pb2)\b", rf"{PACKAGE}.\1", text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="change nothing; exit with 1 if anything would change")
    check = parser.parse_args().check
    wanted = generate()
    present = {path.name: path.read_text(encoding="utf-8") for path in TARGET.glob("*.py*")}
    stale = sorted(name for name in wanted.keys() | present.keys() if wanted.get(name) != present.get(name))
    if check and stale:
        sys.exit(f"out of date: {', '.join(stale)}; run python scripts/generate_wire.py")
    for name in stale:
        if name in wanted:
            (TARGET / name).write_text(wanted[name], encoding="utf-8")
        else:
            (TARGET / name).unlink()


if __name__ == "__main__":
    main()
