"""The stored form of a `Transport`, and the readers of the forms that earlier releases stored."""

from torch_robot.transport.stored.earlier import from_earlier_form
from torch_robot.transport.stored.form import Contents, from_stored_form, stored_form

__all__ = ["Contents", "from_earlier_form", "from_stored_form", "stored_form"]
