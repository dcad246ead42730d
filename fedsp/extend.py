"""The names with which to write a method of one's own. docs/guides/research.md describes them."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, TypeVar

from fedsp.core import method
from fedsp.core.codecs import Channel, Channels
from fedsp.core.errors import InputError, quoted
from fedsp.core.evaluate import evaluate
from fedsp.core.form import Form
from fedsp.core.method import Context, Request, Shape
from fedsp.core.records import State
from fedsp.core.site import Site
from fedsp.job.catalog import METHODS

__all__ = ["Context", "Method", "Request", "Site", "State", "Task", "evaluate", "register"]


class Task(method.Task, frozen=True):
    """A method's site half. Give it fields, `discloses`, and `perform(site, state, *points)`."""

    samples_sites: ClassVar[bool] = False  # the server may choose the sites of a masked sum

    def channels(self, form: Form, count: int) -> Channels | None:
        """How the task's vectors and its reply are rounded.

        With `bits`, points travel as differences, and the reply is rounded without bias.
        """
        name = type(self).__name__
        return Channels([Channel(f"{name} {k}") for k in range(count)], Channel())


class Method(method.Method[Any], frozen=True):
    """A method's server half. Give it fields, `start(context)` and `advance(context, state)`."""

    tasks: ClassVar[tuple[type[Task], ...]] = ()  # all that it sends, apart from `evaluate`

    @property
    def measures_itself(self) -> bool:
        """Whether the method's own rounds measure the residual.

        If not, the driver measures `state.point` in check rounds.
        """
        return not self.tasks

    @property
    def has_site_state(self) -> bool:
        return bool(self.tasks) or super().has_site_state

    def permits(self, shape: Shape) -> list[method.Permit]:
        """A task's `batch` is the method's, so that a site can hold it against --min-rows."""
        batch = getattr(self, "batch", None)
        fixed: dict[str, Any] = {"batch": batch} if isinstance(batch, int) else {}
        return [
            method.Permit(
                task,
                samples_sites=task.samples_sites,
                **(fixed if "batch" in task.__struct_fields__ else {}),
            )
            for task in self.tasks
        ]


M = TypeVar("M", bound=type[method.Method[Any]])


def register(name: str, split: Literal["data", "players"] = "data") -> Callable[[M], M]:
    """A decorator that lets jobs use a `Method` under this name, in this process."""
    if not isinstance(name, str) or not name or split not in ("data", "players"):
        raise InputError('write it as @register("name"), or @register("name", split="players")')

    def add(kind: M) -> M:
        if not (isinstance(kind, type) and issubclass(kind, method.Method)):
            raise InputError(f"{quoted(name)} must be a subclass of fedsp.extend.Method")
        # The same module may define it again, as a notebook's cell does.
        if METHODS[split].get(name, kind).__module__ != kind.__module__:
            raise InputError(f"the method {quoted(name)} exists; register another name")
        for task in getattr(kind, "tasks", ()):
            if not (isinstance(task, type) and issubclass(task, Task) and task.discloses):
                raise InputError(
                    f"each task of {quoted(name)} must be a subclass of fedsp.extend.Task that says"
                    " in `discloses` what its reply reveals"
                )
        METHODS[split][name] = kind
        return kind

    return add
