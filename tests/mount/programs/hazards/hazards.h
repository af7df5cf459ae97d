/* What the cases share. Each runs in an empty folder of one mount, which is also $OTHER on a second.
 *
 * A case must pass with and without the preload library. With it, the `fast_` functions also require
 * that the kernel has no part in their call. */

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define REQUIRE(holds)                                                                   \
    do {                                                                                 \
        if (!(holds)) {                                                                  \
            fprintf(stderr, "%s:%d: %s (errno %d)\n", __FILE__, __LINE__, #holds, errno); \
            _exit(1);                                                                    \
        }                                                                                \
    } while (0)

/* Defines a case, which main finds by its name. */
#define CASE(name) void case_##name(void)

enum { MIB = 1 << 20, MAX_TRIES = 5000 };

int is_preloaded(void);
/* One of the mount's counters. */
uint64_t traffic(const char *name);
/* The path of a file on the other mount. */
const char *elsewhere(const char *name);
int threads(void);

/* Writes a dash at the offset, and moves back, until that takes the fast way. */
void warm(int fd);
/* Makes a file, and warms it. */
int create_warm(const char *name);
void fast_write(int fd, const char *text);
/* Reads the first byte until that takes the fast way. */
void warm_reading(int fd);
void fast_read(int fd, off_t offset, const char *expected);

/* These two bypass the library. */
void require_at(int fd, off_t offset, const char *expected);
void require_file(const char *path, const char *expected);
void require_success(pid_t child);
