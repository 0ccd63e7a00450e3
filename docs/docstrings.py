"""A Griffe extension that adapts our docstrings to the API reference."""

import re

import griffe


def _with_line_breaks(section):
    return re.sub(r"\n(?=    \w+(, \w+)*:)", "<br>\n", section[0])


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring is not None:
            # Griffe shows `>>>` as code only in a section that is called "Examples".
            text = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
            obj.docstring.value = re.sub(r"(?<=\nShape:\n)(.+\n)+", _with_line_breaks, text)
