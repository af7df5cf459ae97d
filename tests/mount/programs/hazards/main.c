/* hazards CASE */

#include "hazards.h"

#include <dirent.h>
#include <dlfcn.h>
#include <sys/xattr.h>

int is_preloaded(void) { return getenv("LD_PRELOAD") != NULL; }

/* Asks the folder: asking a file would make the mount take in its writes. */
uint64_t traffic(const char *name) {
    char counts[256] = {0};
    REQUIRE(getxattr(".", "system.penstock.traffic", counts, sizeof counts - 1) > 0);
    REQUIRE(strstr(counts, name));
    return strtoull(strstr(counts, name) + strlen(name) + 1, NULL, 10);
}

const char *elsewhere(const char *name) {
    static char path[4096];
    snprintf(path, sizeof path, "%s/%s", getenv("OTHER"), name);
    return path;
}

int threads(void) {
    int entries = 0;
    DIR *tasks = opendir("/proc/self/task");
    while (readdir(tasks)) entries++;
    closedir(tasks);
    return entries - 2;
}

void warm(int fd) {
    for (int tries = 0;; tries++) {
        uint64_t before = traffic("kernel_written");
        REQUIRE(tries < MAX_TRIES && write(fd, "-", 1) == 1 && lseek(fd, -1, SEEK_CUR) >= 0);
        if (!is_preloaded() || traffic("kernel_written") == before) return;
    }
}

int create_warm(const char *name) {
    int fd = open(name, O_RDWR | O_CREAT | O_EXCL, 0666);
    REQUIRE(fd >= 0);
    warm(fd);
    return fd;
}

void fast_write(int fd, const char *text) {
    uint64_t before = traffic("kernel_written");
    REQUIRE(write(fd, text, strlen(text)) == (ssize_t)strlen(text));
    REQUIRE(!is_preloaded() || traffic("kernel_written") == before);
}

void warm_reading(int fd) {
    for (int tries = 0;; tries++) {
        char byte;
        uint64_t before = traffic("kernel_read");
        REQUIRE(tries < MAX_TRIES && pread(fd, &byte, 1, 0) == 1);
        if (!is_preloaded() || traffic("kernel_read") == before) return;
    }
}

void fast_read(int fd, off_t offset, const char *expected) {
    char found[256] = {0};
    uint64_t before = traffic("kernel_read");
    REQUIRE(pread(fd, found, strlen(expected), offset) >= 0 && !strcmp(found, expected));
    REQUIRE(!is_preloaded() || traffic("kernel_read") == before);
}

void require_at(int fd, off_t offset, const char *expected) {
    char found[256] = {0};
    ssize_t bytes = syscall(SYS_pread64, fd, found, sizeof found - 1, offset);
    if (strcmp(found, expected)) fprintf(stderr, "found \"%s\", not \"%s\"\n", found, expected);
    REQUIRE(bytes == (ssize_t)strlen(expected) && !strcmp(found, expected));
}

void require_file(const char *path, const char *expected) {
    int fd = open(path, O_RDONLY);
    require_at(fd, 0, expected);
    REQUIRE(close(fd) == 0);
}

void require_success(pid_t child) {
    int status;
    REQUIRE(waitpid(child, &status, 0) == child && status == 0);
}

int main(int count, char **words) {
    char name[64];
    REQUIRE(count == 2 && syscall(SYS_close_range, 3, ~0u, 0) == 0);
    snprintf(name, sizeof name, "case_%s", words[1]);
    void (*run)(void) = dlsym(RTLD_DEFAULT, name);
    REQUIRE(run);
    run();
    puts("passed");
    return 0;
}
