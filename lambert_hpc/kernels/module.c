/* Makes the kernels' library an extension module, so that pip builds it and Python finds it. ctypes calls the kernels. */

#include <Python.h>

/* The address of a contiguous array whose elements have one of the given codes. NumPy's own way takes ten times as long. */
static PyObject *address(PyObject *module, PyObject *const *arguments, Py_ssize_t count)
{
    Py_buffer view;
    if (count != 2 || PyObject_GetBuffer(arguments[0], &view, PyBUF_STRIDES | PyBUF_FORMAT))
        return PyErr_Format(PyExc_TypeError, "a kernel needs an array");
    const char *codes = PyUnicode_AsUTF8(arguments[1]), *code = view.format;
    code += *code == '=' || *code == (PY_LITTLE_ENDIAN ? '<' : '>');
    const int fits = codes && PyBuffer_IsContiguous(&view, 'C') && strlen(code) == 1 && strstr(codes, code);
    void *first = view.buf;
    PyBuffer_Release(&view);
    return fits ? PyLong_FromVoidPtr(first) : PyErr_Format(PyExc_TypeError, "a kernel needs a contiguous array of %R", arguments[1]);
}

/* The doubles in the widest vectors that this processor and its system allow. build.py enables these same features. */
static PyObject *widest_lanes(PyObject *module, PyObject *nothing)
{
#ifdef __x86_64__
#define HAS __builtin_cpu_supports
    if (HAS("avx2") && HAS("fma") && HAS("bmi") && HAS("bmi2"))
        return PyLong_FromLong(HAS("avx512f") && HAS("avx512vl") && HAS("avx512dq") && HAS("avx512bw") ? 8 : 4);
#endif
    return PyLong_FromLong(2);
}

static PyMethodDef methods[] = {
    {"address", (PyCFunction)(void (*)(void))address, METH_FASTCALL}, {"widest_lanes", widest_lanes, METH_NOARGS}, {0}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&definition); }
