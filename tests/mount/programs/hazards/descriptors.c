/* Flags, limits, the variants of each call, and descriptors that change unseen. */

#include "hazards.h"

#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/uio.h>

ssize_t __read_chk(int, void *, size_t, size_t);
ssize_t __pread_chk(int, void *, size_t, off_t, size_t);
ssize_t __pread64_chk(int, void *, size_t, off_t, size_t);

CASE(every_variant) {
    int fd = create_warm("file");
    struct iovec out[] = {{"a", 1}, {NULL, 0}, {"b", 1}};
    uint64_t before = traffic("kernel_written");
    REQUIRE(writev(fd, out, 3) == 2 && pwritev2(fd, out, 3, -1, 0) == 2);
    REQUIRE(pwritev(fd, out, 3, 4) == 2 && pwritev64(fd, out, 3, 6) == 2);
    REQUIRE(pwritev64v2(fd, out, 3, 8, 0) == 2 && pwrite64(fd, "cd", 2, 10) == 2);
    REQUIRE(!is_preloaded() || traffic("kernel_written") == before);
    REQUIRE(lseek(fd, 0, SEEK_CUR) == 4);
    require_file("file", "abababababcd");

    char two[3] = {0};
    struct iovec in[] = {{two, 1}, {NULL, 0}, {two + 1, 1}};
#define READS(call, expected) REQUIRE((two[0] = two[1] = 0, call) == 2 && !strcmp(two, expected))
    warm_reading(fd);
    before = traffic("kernel_read");
    READS(readv(fd, in, 3), "ab");
    READS(preadv2(fd, in, 3, -1, 0), "ab");
    READS(__read_chk(fd, two, 2, 3), "ab");
    READS(read(fd, two, 2), "cd");
    READS(preadv(fd, in, 3, 1), "ba");
    READS(preadv64(fd, in, 3, 9), "bc");
    READS(preadv64v2(fd, in, 3, 10, 0), "cd");
    READS(pread64(fd, two, 2, 9), "bc");
    READS(__pread_chk(fd, two, 2, 1, 3), "ba");
    READS(__pread64_chk(fd, two, 2, 10, 3), "cd");
    REQUIRE(pread(fd, two, 2, 11) == 1 && pread(fd, two, 2, 12) == 0);
    REQUIRE(!is_preloaded() || traffic("kernel_read") == before);
    REQUIRE(lseek(fd, 11, SEEK_SET) == 11 && read(fd, two, 2) == 1 && read(fd, two, 2) == 0);
    REQUIRE(lseek(fd, 0, SEEK_CUR) == 12);
}

CASE(stdio_and_raw_calls) {
    int fd = create_warm("file");
    FILE *stream = fdopen(fd, "r+");
    fast_write(fd, "one ");
    REQUIRE(fputs("two ", stream) >= 0 && fflush(stream) == 0);
    fast_write(fd, "three ");
    REQUIRE(syscall(SYS_pwrite64, fd, "T", 1, 8) == 1 && syscall(SYS_write, fd, "four ", 5) == 5);
    fast_write(fd, "five");
    REQUIRE(fclose(stream) == 0);
    require_file(elsewhere("file"), "one two Three four five");
}

CASE(replaced_unseen) {
    int fd = create_warm("first"), second = open("second", O_RDWR | O_CREAT, 0666);
    fast_write(fd, "first");
    REQUIRE(syscall(SYS_dup3, second, fd, 0) == fd && write(fd, "sec", 3) == 3);
    require_file(elsewhere("first"), "first");
    warm(fd);
    fast_write(fd, "ond");
    REQUIRE(syscall(SYS_close_range, fd, ~0u, 0) == 0);
    require_file(elsewhere("second"), "second");
    REQUIRE(write(fd, "x", 1) == -1 && errno == EBADF);

    REQUIRE(open("second", O_RDWR) == fd);
    warm(fd);
    REQUIRE(syscall(SYS_close, fd) == 0 && open("second", O_RDONLY) == fd);
    REQUIRE(write(fd, "x", 1) == -1 && errno == EBADF);
    REQUIRE(syscall(SYS_close, fd) == 0 && fileno(tmpfile()) == fd && write(fd, "local", 5) == 5);
    require_at(fd, 0, "local");
    require_file("second", "-econd");
}

CASE(the_client_has_none_of_the_programs_descriptors) {
    int fd = create_warm("file");
    fast_write(fd, "data");
    warm_reading(fd);
    for (int other = fd + 1; other < 100; other++) REQUIRE(fcntl(other, F_GETFD) == -1);
    int local = fileno(tmpfile());
    for (int other = local + 1; other < 100; other++) REQUIRE(dup2(local, other) == other);
    fast_read(fd, 0, "data");
    require_at(local, 0, "");
    REQUIRE(syscall(SYS_close_range, fd + 1, ~0u, 0) == 0);
    fast_read(fd, 0, "data");
}

/* The library has one slot for both. */
CASE(descriptors_256_apart) {
    int fds[] = {create_warm("near"), open("far", O_RDWR | O_CREAT, 0666)};
    fds[1] = dup2(fds[1], fds[0] + 256);
    for (int i = 0; i < 50; i++) {
        REQUIRE(pwrite(fds[1], "far", 3, 0) == 3 && lseek(fds[0], 0, SEEK_SET) == 0);
        fast_write(fds[0], "near");
    }
    REQUIRE(traffic("lanes") <= 1);
    require_file("near", "near");
    require_file("far", "far");
}

CASE(appending) {
    int fd = create_warm("file");
    fast_write(fd, "one ");
    REQUIRE(lseek(fd, 0, SEEK_SET) == 0 && fcntl(fd, F_SETFL, O_APPEND) == 0);
    REQUIRE(write(fd, "two", 3) == 3 && lseek(fd, 0, SEEK_CUR) == 7);
    require_file("file", "one two");

    fd = create_warm("other");
    fast_write(fd, "one ");
    int appender = open("other", O_WRONLY | O_APPEND);
    REQUIRE(write(fd, "two ", 4) == 4 && write(appender, "three", 5) == 5);
    REQUIRE(lseek(appender, 0, SEEK_CUR) == 13);
    require_file("other", "one two three");
}

CASE(synchronous) {
    int fd = open("file", O_WRONLY | O_CREAT | O_DSYNC, 0666);
    for (int i = 0; i < 40; i++) REQUIRE(pwrite(fd, "early", 5, 0) == 5);
    REQUIRE(write(fd, "durable", 7) == 7);
    require_file(elsewhere("file"), "durable");

    fd = create_warm("flagged");
    REQUIRE(pwritev2(fd, &(struct iovec){"durable", 7}, 1, 0, RWF_DSYNC) == 7);
    require_file(elsewhere("flagged"), "durable");
}

CASE(bad_arguments) {
    int fd = create_warm("file");
    char *none = mmap(NULL, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    char *fixed = mmap(NULL, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(write(fd, none, 9) == -1 && errno == EFAULT);
    REQUIRE(writev(fd, (struct iovec *)none, 1) == -1 && errno == EFAULT);
    REQUIRE(pwrite(fd, "x", 1, -1) == -1 && errno == EINVAL);
    REQUIRE(write(fd, "", 0) == 0 && lseek(fd, 0, SEEK_CUR) == 0);
    off_t far = (off_t)1 << 62;
    REQUIRE(lseek(fd, far, SEEK_SET) == far && write(fd, "x", 1) == -1 && errno == EFBIG);
    REQUIRE(lseek(fd, 0, SEEK_CUR) == far);
    warm_reading(fd);
    REQUIRE(pread(fd, fixed, 1, 0) == -1 && errno == EFAULT);

    REQUIRE(lseek(fd, 0, SEEK_SET) == 0);
    warm(fd);
    signal(SIGXFSZ, SIG_IGN);
    REQUIRE(setrlimit(RLIMIT_FSIZE, &(struct rlimit){4, 4}) == 0);
    REQUIRE(write(fd, "limited", 7) == 4 && write(fd, "x", 1) == -1 && errno == EFBIG);
    require_file("file", "limi");
}
