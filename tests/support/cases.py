"""Small inputs that are easy to misread. Each stands for a kind of fault, and all fit the generated city."""

from pathlib import Path

CASES = Path(__file__).resolve().parents[1] / "cases"
