/* A library for LD_PRELOAD. Once remember() is called, a name in that folder keeps leading to the file that it first led
   to, as on a client of NFS, until forget() is called. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { MOST = 512 };
static char folder[PATH_MAX], names[MOST][PATH_MAX];
static int handles[MOST], known;

void remember(const char *path) { snprintf(folder, sizeof folder, "%s/", path); }
void forget(void) { known = 0; }

static int plain_open(const char *name, int flags, int mode) { return syscall(SYS_openat, AT_FDCWD, name, flags, mode); }

int open(const char *name, int flags, ...)
{
    va_list more;
    va_start(more, flags);
    const int mode = va_arg(more, int);
    va_end(more);
    if (!*folder || strncmp(name, folder, strlen(folder)) || flags & (O_CREAT | O_DIRECTORY))
        return plain_open(name, flags, mode);
    int place = 0;
    while (place < known && strcmp(names[place], name)) place++;
    if (place == known) {
        if (known == MOST || (handles[place] = plain_open(name, O_PATH, 0)) < 0) return -1;
        strcpy(names[known++], name);
    }
    char alias[40];
    snprintf(alias, sizeof alias, "/proc/self/fd/%d", handles[place]);
    return plain_open(alias, flags, mode);
}

int open64(const char *name, int flags, ...) __attribute__((alias("open")));
