"""A strict stand-in for CuPy on two pretend devices, for machines without a GPU.

It has only the names that the real package has, and checks each call against the real
signature. It refuses host arrays, and arrays of a device that is not current. Its RawKernel
runs the real kernel source on the CPU.
"""

import ctypes
import inspect
import operator
import sys
import threading
import types

import cupy as real
import cupyx.scipy.special as real_special
import numpy as np
import scipy.special

from .cuda import launcher

transfers = []  # The size of each copy to the host, in elements.
launches = []
_state = threading.local()
_gpu = threading.Lock()


def _current():
    return vars(_state).setdefault("devices", [0])


def _check_call(function, *args, **kwargs):
    if isinstance(function, real.ufunc):
        assert len(args) <= function.nargs, f"{function.name} got too many arguments"
        assert set(kwargs) <= {"out", "dtype", "casting"}, f"{function.name} got {kwargs}"
        return
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # Some compiled functions have none.
        return
    signature.bind(*args, **kwargs)


class Device:
    def __init__(self, device=None):
        self.id = _current()[-1] if device is None else int(device)
        self.attributes = {"MultiProcessorCount": 1}

    def __int__(self):
        return self.id

    def __eq__(self, other):
        return self.id == other.id

    def __hash__(self):
        return self.id

    def __enter__(self):
        _current().append(self.id)
        return self

    def __exit__(self, *error):
        _current().pop()


class ndarray:
    __array_ufunc__ = None

    def __init__(self, values):
        self._values, self.device = np.asarray(values), Device()

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion to a host array")

    def get(self):
        transfers.append(self._values.size)
        return self._values.copy()

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        genuine, value = getattr(real.ndarray, name), getattr(self._values, name)
        if not callable(value):
            return _wrap(value)
        return lambda *args, **kwargs: _on_device(getattr(np.ndarray, name), genuine)(
            self, *args, **kwargs
        )

    def __getitem__(self, index):
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, ndarray) for part in parts):
            return _wrap(_unwrap(self)[_unwrap(index)])
        with self.device:  # A view stays where it is, whichever device is current.
            return ndarray(self._values[index])

    def __setitem__(self, index, value):
        _unwrap(self)[_unwrap(index)] = _unwrap(value)

    def __len__(self):
        return len(self._values)

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __reduce__(self):
        return ndarray, (self._values,)


def _unwrap(value):
    if isinstance(value, ndarray):
        if value.device.id != _current()[-1]:
            raise ValueError(f"the array is on device {value.device.id}, which is not current")
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    return type(value)(map(_unwrap, value)) if type(value) in (tuple, list) else value


def _wrap(value):
    if isinstance(value, np.ndarray | np.generic):
        return ndarray(value)
    return tuple(map(_wrap, value)) if isinstance(value, tuple | list) else value


def _on_device(function, genuine=None):
    def call(*args, **kwargs):
        if genuine:
            _check_call(genuine, *args, **kwargs)
        with np.errstate(all="ignore"):
            return _wrap(function(*_unwrap(args), **{k: _unwrap(v) for k, v in kwargs.items()}))

    return call


for _name in [
    "add",
    "sub",
    "mul",
    "truediv",
    "pow",
    "and",
    "or",
    "matmul",
    "lt",
    "le",
    "gt",
    "ge",
    "eq",
    "ne",
    "neg",
    "invert",
    "abs",
]:
    _function = getattr(operator, f"__{_name}__")
    setattr(ndarray, f"__{_name}__", _on_device(_function))
    setattr(ndarray, f"__r{_name}__", _on_device(lambda a, b, f=_function: f(b, a)))


def asarray(a, dtype=None, **options):
    return ndarray(np.asarray(a._values, dtype) if isinstance(a, ndarray) else np.array(a, dtype))


class Generator:
    def __init__(self, seed):
        assert seed is None or type(seed) is int
        self._host = np.random.default_rng(seed)

    def standard_gamma(self, shape, size=None):
        _check_call(real.random.Generator.standard_gamma, self, shape, size)
        assert isinstance(shape, ndarray | float)
        return ndarray(self._host.standard_gamma(_unwrap(shape), size))


class RawKernel:
    def __init__(self, code, name, **options):
        real.RawKernel(code, name, **options)
        assert f'extern "C" __global__ void {name}(' in code
        self._code = code

    def __call__(self, grid, block, args):
        assert all(isinstance(a, ndarray | np.generic) for a in args), "Python numbers are 64-bit"
        packed = [
            np.array(np.uintp(_unwrap(a).ctypes.data) if isinstance(a, ndarray) else a)
            for a in args
        ]
        pointers = (ctypes.c_void_p * len(args))(*(a.ctypes.data for a in packed))
        sizes = (ctypes.c_size_t * len(args))(*(a.itemsize for a in packed))
        launches.append(_current()[-1])
        with _gpu:
            mismatch = launcher(self._code)(
                *grid, *block, pointers, sizes, ctypes.c_size_t(len(args))
            )
        assert not mismatch, "the arguments do not match the kernel's parameters"


def _absent(*args, **kwargs):
    raise NotImplementedError("the stand-in lacks this function")


def _mirror(genuine, host=None, **own):
    module = types.ModuleType(genuine.__name__)
    module.__path__, module.__spec__ = [], genuine.__spec__
    for name, value in vars(genuine).items() if host else ():
        if name.startswith("_") or isinstance(value, types.ModuleType):
            continue
        if callable(value) and not isinstance(value, type):
            value = _on_device(vars(host).get(name, _absent), value)
        setattr(module, name, value)
    for name, value in own.items():
        assert hasattr(genuine, name), f"{genuine.__name__} has no {name}"
        setattr(module, name, value)
    sys.modules[genuine.__name__] = module
    return module


def install():
    """Take CuPy's place in ``sys.modules``."""
    runtime = _mirror(real.cuda.runtime, getDeviceCount=lambda: 2)
    cuda = _mirror(
        real.cuda, Device=Device, device=_mirror(real.cuda.device, Device=Device), runtime=runtime
    )
    module = _mirror(
        real,
        np,
        __version__=real.__version__,
        ndarray=ndarray,
        asarray=asarray,
        RawKernel=RawKernel,
        cuda=cuda,
        random=_mirror(real.random, Generator=Generator, default_rng=Generator),
        linalg=_mirror(real.linalg, np.linalg),
        fft=_mirror(real.fft, np.fft),
    )
    sys.modules["cupyx.scipy"].special = _mirror(real_special, scipy.special)
    return module
