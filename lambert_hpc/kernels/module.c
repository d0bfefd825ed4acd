/* Makes the kernels' library an extension module, so that pip builds it and Python finds it. ctypes calls it. */

#include <Python.h>

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native"};

PyMODINIT_FUNC PyInit__native(void) { return PyModuleDef_Init(&definition); }
