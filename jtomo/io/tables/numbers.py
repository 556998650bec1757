"""Numbers as people type them: decimal commas, and thousands separators."""

import numpy as np
import pandas as pd
from jaxtyping import Float

_GROUPED = r"[+-]?[1-9]\d{0,2}(?:SEP\d{3})+"


def decimal_mark(text: pd.Series, delimiter: str) -> tuple[str | None, bool]:
    """The mark that the values prove, or else the one that the file's custom suggests; and whether that is a guess.

    None means that a value such as 1.234 could be either.
    """
    marked = {mark: text[text.str.contains(mark, regex=False)] for mark in ".,"}
    proofs = {".": 0, ",": 0}
    for mark, other in (".,", ",."):
        values, escaped = marked[mark], "[" + mark + "]"
        grouped = values.str.fullmatch(_GROUPED.replace("SEP", escaped))
        proofs[mark] += (~grouped & values.str.fullmatch(rf"[^{mark}]*{escaped}\d*(?:[eE][+-]?\d+)?")).sum()
        proofs[other] += (grouped & (values.str.count(escaped) > 1)).sum()
    if any(proofs.values()) or not any(map(len, marked.values())):
        return max(proofs, key=proofs.__getitem__), False
    if all(map(len, marked.values())):
        return None, False
    mark = "." if len(marked["."]) else ","
    if not marked[mark].str.fullmatch(_GROUPED.replace("SEP", "[" + mark + "]")).any():
        return ".", False
    bare = text[text.str.fullmatch(r"[+-]?\d+")]
    # Whoever groups thousands groups all of them.
    if (mark == "." and delimiter in ("", ",", " ")) or (bare.str.lstrip("+-0").str.len() > 3).any():
        return mark, False
    groups_by_custom = (mark == ".") == (delimiter == ";")
    if groups_by_custom == bool(len(bare)):
        return {".": ",", ",": "."}[mark] if groups_by_custom else mark, groups_by_custom or mark == ","
    return None, False


def mark_of_amounts(text: pd.Series, measured: bool) -> tuple[str, bool]:
    """Among whole hundreds, 1.031 is a thousand and 31. Gives the decimal mark, and whether that is a guess.

    `measured` amounts are whole as a rule, so their fractions are doubted more readily.
    """
    marked = text[text.str.contains(".", regex=False)]
    whole = parse(text[text.str.fullmatch(r"\d+")], ".")
    if not len(marked) or (whole >= 1000).any() or text.str.contains(",", regex=False).any():
        return ".", False
    among_hundreds = (whole >= 100).any() and (parse(marked, ".") < 100).all()
    if marked.str.fullmatch(_GROUPED.replace("SEP", "[.]")).all():
        return (",", True) if among_hundreds else (".", measured and not marked.str.endswith(".000").all())
    # A spreadsheet that took 1.100 for a fraction saves it as 1.1.
    cut_short = marked.str.fullmatch(r"[1-9]\d?\.\d{1,3}").all() and marked.str.fullmatch(r"\d+\.\d{3}").any()
    return ".", bool(measured and among_hundreds and cut_short)


def tidy(text: pd.Series) -> pd.Series:
    """Without the spaces and apostrophes that group thousands, and with plain digits and minus signs."""
    if not "".join(text.tolist()).isascii():
        text = text.str.normalize("NFKC").str.replace("\u2212", "-", regex=False)
    spaced = text.str.fullmatch("[+-]?\\d{1,3}(?:[ '\u2019]\\d{3})+(?:[.,]\\d*)?")
    return text.where(~spaced, text.str.replace("[ '\u2019]", "", regex=True))


def parse(text: pd.Series, mark: str) -> Float[np.ndarray, " row"]:
    """NaN where a value is not a number."""
    other = "," if mark == "." else "."
    # Indian grouping has twos above the first three.
    grouped = text.str.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(?:[{other}]\d{{2,3}})*[{other}]\d{{3}}(?:[{mark}]\d*)?")
    text = text.where(
        ~text.str.contains(other, regex=False), text.str.replace(other, "", regex=False).where(grouped, "?")
    )
    text = text.str.replace(mark, ".", regex=False)
    valid = text.str.fullmatch(r"(?i)[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity)")
    return text.where(valid, "nan").to_numpy(object).astype(float)
