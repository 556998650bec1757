import inspect
import re

from tests import api_page
from tests.test_public_api import resolve


def test_the_page_is_that_of_the_docstrings():
    assert api_page.PAGE.read_text(encoding="utf-8") == api_page.page(), "run `python -m tests.api_page`"


def test_every_public_function_documents_its_arguments_and_its_result():
    missing = {}
    for name in api_page.documented():
        text, taken = inspect.getdoc(resolve(name)) or "", api_page.parameters(name) or []
        listed = {word for names in re.findall(r"(?m)^    ([\w, ]+): ", text) for word in names.split(", ")}
        lacking = [parameter.name for parameter in taken if parameter.name not in listed]
        gives = not inspect.isclass(resolve(name)) and inspect.signature(resolve(name)).return_annotation is not None
        if lacking := lacking + ["Returns"] * (gives and "Returns:" not in text):
            missing[name] = lacking
    assert missing == {}
