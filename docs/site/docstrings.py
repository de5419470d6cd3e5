"""Adapts the package's docstrings and signatures to mkdocstrings."""

import griffe


class Adapter(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """mkdocstrings shows an example as code only under the heading "Examples"."""
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: object) -> None:
        """The keys of a `Field` are declared by calls, which give each of them the default None."""
        if str(attr.value).startswith(("coefficient(", "setting(")):
            attr.value = "None"
