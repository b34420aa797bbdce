"""Compile an entry with numba, through a pipeline that is cut down to compile faster.

This module is imported only when something has to be compiled.
"""

import functools
import gc
import re
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from llvmlite.ir import Ret
from numba.core import callconv, compiler, compiler_machinery, imputils, lowering, pythonapi, typed_passes
from numba.core.typing import templates

from . import intrinsics
from .signatures import NDARRAY, result_of, signature_of, unnamed

OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Each is stated, or a kernel would inherit it from its caller.
KERNEL_OPTIONS = {"_nrt": False, "fastmath": False, "forceinline": False, "no_cpython_wrapper": True}


def compile_entry(function: Callable[..., Any]) -> Any:
    """Return numba's `CompileResult` for an entry whose kernels are registered."""
    dispatcher: Any = numba.njit(nogil=True, pipeline_class=_Entry, **OPTIONS)(function)
    arguments, result = signature_of(function), result_of(function)
    collecting = gc.isenabled()
    gc.disable()  # the compiler makes millions of lasting objects, and searching them for garbage slows it
    try:
        dispatcher.compile(arguments if result is None else result(*arguments))
    finally:
        if collecting:
            gc.enable()
    (compiled,) = dispatcher.overloads.values()
    return compiled


def register_kernel(function: Callable[..., Any], options: dict[str, Any]) -> None:
    """Let compiled code call a Python function, which is then compiled and linked into its caller."""
    options = OPTIONS | KERNEL_OPTIONS | options
    pipeline = _Compact if options.pop("compact", False) else _Deferred
    dispatcher: Any = numba.njit(pipeline_class=pipeline, **options)(function)
    resolve = dispatcher.get_call_template  # it would compile the function again for each constant argument
    dispatcher.get_call_template = lambda kinds, named: resolve(
        tuple(map(numba.types.unliteral, kinds)), named
    )
    function.dispatcher = dispatcher  # type: ignore[attr-defined]  # numba keeps only a weak reference
    templates.infer_global(function, numba.types.Dispatcher(dispatcher))


def register_primitive(function: Callable[..., Any]) -> None:
    """Let compiled code call a Python function, in place of which `intrinsics` generates instructions."""
    generator = getattr(intrinsics, function.__name__)
    template = templates.make_intrinsic_template(function, generator, function.__name__)
    templates.infer_global(function, numba.types.Function(template))


def register_entry(function: Any) -> None:
    """Let compiled code call an entry, by the address in its slot."""

    def typer(template: Any, given: Any, named: Any) -> Any:
        return intrinsics.entry_signature(template.context, function.__wrapped__, given)

    template = type(function.__name__, (templates.AbstractTemplate,), {"key": function, "generic": typer})
    templates.infer_global(function, numba.types.Function(template))
    generate = functools.partial(intrinsics.call_entry, function.__wrapped__)
    imputils.lower_builtin(function, numba.types.VarArg(numba.types.Any))(generate)


class _Lower(lowering.Lower):
    """Indexes a contiguous array in a few instructions. numba's general way is a seventh of the compile.

    It also frees a function's arrays when an exception passes through it, which numba does not.
    """

    @property
    def _disable_sroa_like_opt(self) -> bool:
        return bool(self.context.enable_nrt)  # then every variable is in `varmap`, and is null unless live

    def post_lower(self) -> None:
        returns = [block.terminator for block in self.function.blocks if isinstance(block.terminator, Ret)]
        failures = [each for each in returns if each.return_value is not callconv.RETCODE_OK]
        if self.context.enable_nrt and failures:
            self.builder.position_at_end(unwind := self.function.append_basic_block("unwind"))
            status = self.builder.phi(callconv.errcode_t)
            for name in self.varmap:
                self.decref(self.typeof(name), self.loadvar(name))
            self.builder.ret(status)
            for failure in failures:
                status.add_incoming(failure.return_value, failure.parent)
                self.builder.position_at_end(failure.parent)
                self.builder.remove(failure)
                self.builder.branch(unwind)
        super().post_lower()

    def pre_lower(self) -> None:
        super().pre_lower()
        for attribute in (self.metadata or {}).get("attributes", ()):
            self.function.attributes.add(attribute)

    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        address = self._element(array, index)
        if address is None:
            return super().lower_getitem(kind, expression, array, index, signature)
        return self.context.cast(self.builder, self.builder.load(address), signature.return_type, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        given = self.typeof(value.name)
        address = self._element(array, index) if isinstance(given, numba.types.Number) else None
        if address is None:
            return super().lower_setitem(array, index, value, signature)
        number = self.context.cast(
            self.builder, self.loadvar(value.name), given, self.typeof(array.name).dtype
        )
        return self.builder.store(number, address)

    def _element(self, array: Any, index: Any) -> Any:
        """Return the address of one number of an array, or None if this indexes something else."""
        types, code = numba.types, self.builder
        kind, index_kind = self.typeof(array.name), self.typeof(index.name)
        several = isinstance(index_kind, types.BaseTuple)
        kinds = list(index_kind) if several else [index_kind]
        plain = (
            isinstance(kind, types.Array)
            and kind.layout == "C"
            and kind.dtype in (types.float64, types.int64)
        )
        if not (plain and len(kinds) == kind.ndim and all(isinstance(each, types.Integer) for each in kinds)):
            return None
        place = self.context.data_model_manager[kind].get_field_position
        whole, indices, offset = self.loadvar(array.name), self.loadvar(index.name), None
        for axis, each in enumerate(kinds):
            i = self.context.cast(
                code, code.extract_value(indices, axis) if several else indices, each, types.intp
            )
            size = code.extract_value(whole, [place("shape"), axis])
            if each.signed:
                i = code.select(code.icmp_signed("<", i, i.type(0)), code.add(i, size), i)
            offset = i if offset is None else code.add(code.mul(offset, size), i)
        return code.gep(code.extract_value(whole, place("data")), [offset])


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "nuvcontrol_lowering"
    lowering_class = _Lower


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines if not numba.config.BOUNDSCHECK else ():  # type: ignore[attr-defined]
            usual = typed_passes.NativeLowering
            pipeline.passes = [(_Lowering if step is usual else step, name) for step, name in pipeline.passes]
            pipeline.finalize()
        return pipelines


class _Deferred(_Compiler):
    """Leaves optimisation and machine code to the entry, which halves the time of the first compile.

    numba would do both for each function, and again in each of its callers. With a numba whose code library
    looks different, this class changes nothing.
    """

    attributes: tuple[str, ...] = ()  # that LLVM is to give the function

    def compile_extra(self, function: Any) -> Any:
        self.state.metadata["attributes"] = self.attributes
        library = self.state.targetctx.codegen().create_library(function.__qualname__)

        def defer() -> None:
            library._shared_module = library._final_module.clone()
            for module, linkage in (
                (library._shared_module, "linkonce_odr"),
                (library._final_module, "available_externally"),
            ):
                for defined in module.functions:
                    if not defined.is_declaration and defined.linkage.name in ("external", "linkonce_odr"):
                        defined.linkage = linkage

        if all(
            hasattr(library, name) for name in ("_shared_module", "_final_module", "_optimize_final_module")
        ):
            library._optimize_final_module = defer
            self.state.library = library
        return super().compile_extra(function)


class _Compact(_Deferred):
    attributes = ("optsize",)


class _PythonAPI(pythonapi.PythonAPI):
    """Returns results without running Python code.

    numba would unpickle the class of an array or a named tuple, and crashes at Ctrl-C there.
    """

    def from_native_value(self, kind: Any, *arguments: Any) -> Any:
        return super().from_native_value(unnamed(kind), *arguments)

    def nrt_adapt_ndarray_to_python(self, *arguments: Any) -> Any:
        api: Any = pythonapi.PythonAPI(self.context, self.builder)
        api.unserialize = lambda _: api.get_c_object(NDARRAY)
        return api.nrt_adapt_ndarray_to_python(*arguments)


class _Entry(_Compiler):
    """Keeps to 256-bit registers. After a 512-bit instruction, many Intel CPUs run a quarter slower for
    milliseconds, and so does the Python code round each call.

    Inlining drops the attribute that says so, which is why it is added after the optimisation.
    """

    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx = self.state.targetctx.subtarget()  # a copy, for this function alone
        context.get_python_api = functools.partial(_PythonAPI, context)
        library = context.codegen().create_library(function.__qualname__)

        def optimise() -> None:
            type(library)._optimize_final_module(library)
            widths = '"min-legal-vector-width"="256" "prefer-vector-width"="256"'
            text = re.sub(
                r"(?m)^define .*\)( \w*unnamed_addr)?", rf"\g<0> {widths}", str(library._final_module)
            )
            name, library._final_module = library._final_module.name, llvm.parse_assembly(text)
            library._final_module.name = name

        if hasattr(library, "_final_module") and hasattr(library, "_optimize_final_module"):
            library._optimize_final_module = optimise
            library.enable_object_caching()
            self.state.library = library
        return super().compile_extra(function)
