/* Everything else that looks at a file or changes it, on this mount and on the other. */

#include "hazards.h"

#include <linux/aio_abi.h>
#include <linux/io_uring.h>
#include <sys/mman.h>
#include <sys/sendfile.h>

static int64_t modified_ns(int fd) {
    struct stat found;
    REQUIRE(fstat(fd, &found) == 0);
    return found.st_mtim.tv_sec * 1000000000 + found.st_mtim.tv_nsec;
}

CASE(size_and_times) {
    int fd = create_warm("file"), reader = open("file", O_RDWR);
    struct stat found;
    struct statx extended;
    fast_write(fd, "ab");
    REQUIRE(fstat(reader, &found) == 0 && found.st_size == 2);
    fast_write(fd, "c");
    REQUIRE(syscall(SYS_fstat, reader, &found) == 0 && found.st_size == 3);
    fast_write(fd, "d");
    REQUIRE(stat("file", &found) == 0 && found.st_size == 4);
    fast_write(fd, "e");
    REQUIRE(statx(fd, "", AT_EMPTY_PATH, STATX_SIZE, &extended) == 0 && extended.stx_size == 5);
    fast_write(fd, "f");
    REQUIRE(lseek(reader, 0, SEEK_END) == 6);
    fast_write(fd, "g");
    require_at(reader, 0, "abcdefg");

    int later = open("later", O_RDWR | O_CREAT, 0666);
    int64_t before = modified_ns(fd);
    fast_write(fd, "h");
    REQUIRE(write(later, "x", 1) == 1);
    REQUIRE(before < modified_ns(fd) && modified_ns(fd) < modified_ns(later));
    fast_write(fd, "i");
    REQUIRE(futimens(fd, (struct timespec[]){{1, 0}, {1, 0}}) == 0 && fsync(fd) == 0);
    REQUIRE(modified_ns(fd) == 1000000000);
}

CASE(truncation_and_holes) {
    int fd = create_warm("file");
    char found[8];
    fast_write(fd, "cut here");
    REQUIRE(truncate("file", 3) == 0 && ftruncate(fd, 5) == 0);
    REQUIRE(pread(fd, found, 8, 0) == 5 && !memcmp(found, "cut\0\0", 5));
    REQUIRE(lseek(fd, MIB, SEEK_SET) == MIB);
    fast_write(fd, "far");
    REQUIRE(lseek(fd, 8192, SEEK_DATA) == MIB && lseek(fd, 3, SEEK_CUR) == MIB + 3);
    fast_write(fd, "punch");
    REQUIRE(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, MIB + 2, 3) == 0);
    REQUIRE(pread(fd, found, 8, MIB) == 8 && !memcmp(found, "fa\0\0\0nch", 8));

    fast_write(create_warm("emptied"), "gone");
    REQUIRE(close(open("emptied", O_WRONLY | O_TRUNC)) == 0);
    require_file(elsewhere("emptied"), "");
}

CASE(sync_and_locks) {
    int fd = create_warm("file"), other = open(elsewhere("file"), O_RDWR);
    struct flock lock = {.l_type = F_WRLCK}, unlock = {.l_type = F_UNLCK};
    fast_write(fd, "synced ");
    REQUIRE(fsync(fd) == 0 && fsync(other) == 0);
    require_at(other, 0, "synced ");

    REQUIRE(fcntl(fd, F_OFD_SETLKW, &lock) == 0 && write(fd, "locked", 6) == 6);
    REQUIRE(fcntl(fd, F_OFD_SETLK, &unlock) == 0 && fcntl(other, F_OFD_SETLKW, &lock) == 0);
    require_at(other, 0, "synced locked");

    REQUIRE(fcntl(other, F_OFD_SETLK, &unlock) == 0);
    char found[7] = {0};
    fd = create_warm("read");
    fast_write(fd, "before");
    REQUIRE(fsync(fd) == 0);
    other = open(elsewhere("read"), O_RDWR);
    warm_reading(fd);
    fast_read(fd, 1, "e");
    REQUIRE(fcntl(other, F_OFD_SETLKW, &lock) == 0 && pwrite(other, "after!", 6, 0) == 6);
    REQUIRE(fcntl(other, F_OFD_SETLK, &unlock) == 0 && fcntl(fd, F_OFD_SETLKW, &lock) == 0);
    REQUIRE(pread(fd, found, 1, 2) == 1 && found[0] == 't');
}

CASE(mappings) {
    static char page[4097];
    memset(page, 'p', 4096);
    int fd = create_warm("file");
    fast_write(fd, page);
    fast_write(fd, "second page");
    char *map = mmap(NULL, 8192, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    REQUIRE(!strcmp(map + 4096, "second page"));
    REQUIRE(pwrite(fd, "S", 1, 4096) == 1 && map[4096] == 'S');
    map[4097] = 'E';
    require_at(fd, 4096, "SEcond page");

    /* As by a program that is not under the library. */
    fd = create_warm("unseen");
    fast_write(fd, "old");
    map = (char *)syscall(SYS_mmap, NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    warm_reading(fd);
    map[0] = 'O';
    REQUIRE(pread(fd, page, 1, 0) == 1 && page[0] == 'O');
    REQUIRE(pwrite(fd, "new", 3, 0) == 3 && !memcmp(map, "new", 3));
}

CASE(copies_in_the_kernel) {
    int from[] = {create_warm("a"), create_warm("b"), create_warm("c")}, pipes[2];
    int to = create_warm("copy");
    char found[8] = {0};
    for (int i = 0; i < 3; i++) fast_write(from[i], "source ");
    fast_write(to, "first ");
    REQUIRE(sendfile(to, from[0], &(off_t){0}, 100) == 7);
    REQUIRE(copy_file_range(from[1], &(off_t){0}, to, NULL, 100, 0) == 7);
    require_file("copy", "first source source ");
    REQUIRE(pipe(pipes) == 0 && splice(from[2], &(off_t){0}, pipes[1], NULL, 100, 0) == 7);
    REQUIRE(read(pipes[0], found, 7) == 7 && !strcmp(found, "source "));
}

static long read_by_aio(int fd, char *into, int bytes, off_t offset) {
    aio_context_t context = 0;
    struct io_event event;
    struct iocb block = {.aio_fildes = fd, .aio_buf = (uintptr_t)into, .aio_nbytes = bytes};
    block.aio_offset = offset;
    REQUIRE(syscall(SYS_io_setup, 1, &context) == 0);
    REQUIRE(syscall(SYS_io_submit, context, 1, &(struct iocb *){&block}) == 1);
    REQUIRE(syscall(SYS_io_getevents, context, 1, 1, &event, NULL) == 1);
    return event.res;
}

static long read_by_uring(int fd, char *into, int bytes, off_t offset) {
    struct io_uring_params given = {0};
    int ring = syscall(SYS_io_uring_setup, 1, &given), access = PROT_READ | PROT_WRITE;
    REQUIRE(ring >= 0);
    char *queues = mmap(NULL, 4096, access, MAP_SHARED, ring, IORING_OFF_SQ_RING);
    struct io_uring_sqe *entry = mmap(NULL, sizeof *entry, access, MAP_SHARED, ring, IORING_OFF_SQES);
    *entry = (struct io_uring_sqe){.opcode = IORING_OP_READ, .fd = fd, .len = bytes, .off = offset};
    entry->addr = (uintptr_t)into;
    *(unsigned *)(queues + given.sq_off.tail) = 1;
    REQUIRE(syscall(SYS_io_uring_enter, ring, 1, 1, IORING_ENTER_GETEVENTS, NULL, 0) == 1);
    return ((struct io_uring_cqe *)(queues + given.cq_off.cqes))->res;
}

static void write_and_read_by(long (*read_by)(int, char *, int, off_t), int fd, int reader) {
    static _Alignas(4096) char found[4096];
    REQUIRE(write(fd, "one ", 4) == 4 && write(fd, "two", 3) == 3);
    REQUIRE(read_by(reader, found, 3, 4) == 3 && !memcmp(found, "two", 3));
    REQUIRE(lseek(fd, 0, SEEK_SET) == 0);
    fast_write(fd, "ONE");
    REQUIRE(read_by(reader, found, 7, 0) == 7 && !memcmp(found, "ONE two", 7));
}

CASE(libaio) {
    REQUIRE(syscall(SYS_io_setup, 1, &(aio_context_t){0}) == 0);
    int fd = create_warm("file");
    write_and_read_by(read_by_aio, fd, fd);
}

CASE(io_uring) {
    REQUIRE(syscall(SYS_io_uring_setup, 1, &(struct io_uring_params){0}) >= 0);
    int fd = create_warm("file");
    write_and_read_by(read_by_uring, fd, fd);
}

/* As by programs that are not under the library. */
CASE(asynchronous_readers) {
    int fds[] = {create_warm("plain"), create_warm("direct")};
    write_and_read_by(read_by_aio, fds[0], open("plain", O_RDONLY));
    write_and_read_by(read_by_aio, fds[1], open("direct", O_RDWR | O_DIRECT));
}

/* Leaves the rest of the file in whatever reads ahead. */
static void read_in_sequence(int fd) {
    char two[2];
    warm_reading(fd);
    uint64_t before = traffic("kernel_read");
    REQUIRE(pread(fd, two, 2, 1) == 2 && pread(fd, two, 1, 3) == 1);
    REQUIRE(!is_preloaded() || traffic("kernel_read") == before);
}

static void require_next(int fd, const char *expected) {
    char found[2] = {0};
    REQUIRE(pread(fd, found, 1, 4) == (ssize_t)strlen(expected) && !strcmp(found, expected));
}

CASE(read_ahead_is_forgotten) {
    int writer = create_warm("file");
    fast_write(writer, "0123456789");
    int fd = open("file", O_RDONLY);
    read_in_sequence(fd);
    REQUIRE(syscall(SYS_pwrite64, writer, "k", 1, 4) == 1);
    require_next(fd, "k");
    REQUIRE(lseek(writer, 4, SEEK_SET) == 4);
    warm(writer);
    read_in_sequence(fd);
    fast_write(writer, "f");
    require_next(fd, "f");
    read_in_sequence(fd);

    int other = open(elsewhere("file"), O_WRONLY);
    REQUIRE(pwrite(other, "s", 1, 4) == 1 && fsync(other) == 0 && fsync(fd) == 0);
    require_next(fd, "s");
    read_in_sequence(fd);
    REQUIRE(pwrite(other, "o", 1, 4) == 1 && close(other) == 0 && open("file", O_RDONLY) >= 0);
    require_next(fd, "o");
    read_in_sequence(fd);
    REQUIRE(truncate("file", 4) == 0);
    require_next(fd, "");
}

CASE(long_writes) {
    static char data[5 * MIB + 1], found[5 * MIB + 1];
    int fd = create_warm("file"), reader = open("file", O_RDWR);
    fast_write(fd, "under the long write");
    require_at(reader, 0, "under the long write");
    memset(data, 'l', 5 * MIB);
    uint64_t before = traffic("straight_written");
    REQUIRE(pwrite(fd, data, 5 * MIB, 0) == 5 * MIB);
    REQUIRE(!is_preloaded() || traffic("straight_written") == before + 5 * MIB);
    REQUIRE(syscall(SYS_read, reader, found, sizeof found) == 5 * MIB && !strcmp(found, data));
    REQUIRE(pwrite(fd, "end", 3, 5 * MIB - 1) == 3 && close(fd) == 0);
    require_at(open(elsewhere("file"), O_RDONLY), 5 * MIB - 2, "lend");
}

/* It ends the mount, whose process is $MOUNT_PID. */
CASE(mount_ends) {
    int fd = create_warm("file");
    pid_t mount = atoi(getenv("MOUNT_PID"));
    struct stat seen;
    fast_write(fd, "acknowledged");
    REQUIRE(mount > 1 && kill(mount, SIGTERM) == 0);
    for (int tries = 0; stat(elsewhere("file"), &seen) || seen.st_size != 12; tries++)
        REQUIRE(tries < MAX_TRIES && usleep(20000) == 0);
    require_file(elsewhere("file"), "acknowledged");
    for (int tries = 0; pwrite(fd, "a", 1, 0) == 1; tries++)
        REQUIRE(tries < MAX_TRIES && usleep(20000) == 0);
}
