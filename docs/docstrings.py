"""A Griffe extension that adapts our docstrings to the API reference."""

import griffe


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        """Griffe shows `>>>` as code only in a section that is called "Examples"."""
        if obj.docstring is not None:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
