"""A named tuple that a kernel hands to its parts as one pointer.

Numba passes a tuple as all the numbers that describe all its arrays, and the time to compile each function that takes
one grows faster than their count. A reference has the tuple's fields, read only, and a field that is itself a named
tuple is a reference too. It points into the frame of the `bare_kernel` that made it, so it must not be returned or
stored. Its fields are taken never to change, so that kernel must not read them itself: it hands the reference straight
to one large `outlined` part. Nothing here can be called from Python.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import lower_getattr_generic
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import models, register_model

from bpm_cli.compiled.jit import Function, _compile, intrinsic


class _Reference(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = record
        super().__init__(f"Reference({record.instance_class.__name__})")

    @property
    def key(self) -> Any:
        return self.record

    @property
    def mangling_args(self) -> tuple[str, tuple[Any, ...]]:
        return "Reference", (self.record,)

    def field_type(self, name: str) -> Any:
        kind = self.record[self.record.fields.index(name)]
        return _Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, ir.PointerType(manager.lookup(kind.record).get_value_type()))


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:  # type: ignore[override]
        return kind.field_type(name) if name in kind.record.fields else None


@lower_getattr_generic(_Reference)
def _field(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    place = cgutils.gep_inbounds(builder, pointer, 0, kind.record.fields.index(name))
    if isinstance(kind.field_type(name), _Reference):
        return place
    return _constant_load(builder, place)


def _constant_load(builder: Any, place: Any) -> Any:
    """Number by number, each marked as unchanging, so that a loop which writes to arrays need not read it again."""
    kind = place.type.pointee
    if not isinstance(kind, ir.Aggregate):
        value = builder.load(place)
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value
    whole = kind(ir.Undefined)
    for index in range(len(kind.elements)):
        part = _constant_load(builder, cgutils.gep_inbounds(builder, place, 0, index))
        whole = builder.insert_value(whole, part, index)
    return whole


@intrinsic
def referenced(context: Any, record: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = cgutils.alloca_once(builder, arguments[0].type)
        builder.store(arguments[0], pointer)
        return pointer

    return _Reference(record)(record), generate


@intrinsic
def dereferenced(context: Any, reference: Any) -> Any:
    """The tuple itself, for a kernel that others call with one, so that it is compiled only once."""
    return reference.record(reference), lambda context, builder, _, given: builder.load(given[0])


def outlined(function: Function) -> Function:
    """As `bare_kernel`, for a large part. Numba would otherwise inline it wherever its first caller is inlined."""
    return _compile(function, fastmath={"contract"}, _nrt=False, forceinline=False, no_cpython_wrapper=True)
