/* The calls of CUDA's runtime and driver that CuPy makes, in the shapes that its Cython modules give them. */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef void *Object;
extern char _Py_NoneStruct;
extern void Py_IncRef(Object);
extern Object PyLong_FromLong(long), PyObject_CallNoArgs(Object);

long launches, uploads, large_uploads, uploaded_bytes, waits;
Object on_launch; /* if set, it raises */
static _Thread_local int current;
enum { LARGE_BYTES = 100 * 40 * 40 * 4 }; /* the pixels of a hundred windows */
enum { HOST_TO_DEVICE = 1, MAJOR_VERSION = 75, THREADS_PER_BLOCK = 1, WARP_SIZE = 10, PROCESSORS = 16 };

Object cu_ignore(void) { Py_IncRef(&_Py_NoneStruct); return &_Py_NoneStruct; }
Object cu_eventQuery(void) { return PyLong_FromLong(0); }
intptr_t cu_no(void) { return 0; }
intptr_t cu_handle(void) { return 1; }
int cu_version(void) { return 12080; }
int cu_getDeviceCount(void) { return 2; }
int cu_getDevice(void) { return current; }
Object cu_setDevice(int device) { current = device; return cu_ignore(); }
Object cu_wait(void) { waits++; return cu_ignore(); }
Object cu_free(intptr_t memory) { free((void *)memory); return cu_ignore(); }
Object cu_memset(intptr_t to, int value, size_t size) { memset((void *)to, value, size); return cu_ignore(); }

int cu_deviceGetAttribute(int which) {
    switch (which) {
    case MAJOR_VERSION: return 8;
    case THREADS_PER_BLOCK: return 1024;
    case WARP_SIZE: return 32;
    case PROCESSORS: return 64;
    default: return 0;
    }
}

/* Filled with NaN, so that a read of what was never written spoils the result. */
intptr_t cu_malloc(size_t size) {
    size = (size / 512 + 1) * 512;
    return (intptr_t)memset(aligned_alloc(512, size), 0xFF, size);
}

Object cu_memcpy(intptr_t to, intptr_t from, size_t size, int direction) {
    if (direction == HOST_TO_DEVICE) uploads++, large_uploads += size >= LARGE_BYTES, uploaded_bytes += size;
    memmove((void *)to, (void *)from, size);
    return cu_ignore();
}

Object cu_launchKernel(void (*kernel)(void **, unsigned), unsigned grid_x, unsigned grid_y, unsigned grid_z,
                       unsigned block_x, unsigned block_y, unsigned block_z, unsigned shared, intptr_t stream,
                       void **arguments) {
    if (on_launch) return PyObject_CallNoArgs(on_launch);
    launches++;
    kernel(arguments, block_x);
    return cu_ignore();
}
