/* Other processes, threads and signals, and the ways in which a process ends. */

#include "hazards.h"

#include <pthread.h>
#include <sys/resource.h>
#include <sys/time.h>

enum { RECORDS = 150, THREADS = 4 };

CASE(offset_through_dup_fork_and_exec) {
    int fd = create_warm("file"), copy = dup2(fd, 9);
    fast_write(fd, "first ");
    REQUIRE(write(copy, "dup ", 4) == 4);
    fast_write(fd, "again ");
    pid_t child = vfork();
    if (child == 0) _exit(write(fd, "vfork ", 6) != 6);
    require_success(child);
    require_file(elsewhere("file"), "first dup again vfork ");
    child = fork();
    if (child == 0) _exit(write(fd, "fork ", 5) != 5);
    require_success(child);
    REQUIRE(system("printf 'exec ' >&9") == 0);
    REQUIRE(write(fd, "last", 4) == 4 && lseek(fd, 0, SEEK_CUR) == 36);
    require_file("file", "first dup again vfork fork exec last");
}

CASE(processes_at_one_offset) {
    int fd = create_warm("file"), mine = 0;
    pid_t child = fork();
    for (int i = 0; i < RECORDS; i++) REQUIRE(write(fd, child ? "pp" : "cc", 2) == 2);
    if (child == 0) _exit(0);
    require_success(child);
    char all[4 * RECORDS + 1];
    REQUIRE(pread(fd, all, sizeof all, 0) == 4 * RECORDS);
    for (int i = 0; i < 4 * RECORDS; i += 2) {
        REQUIRE(all[i] == all[i + 1] && all[i] != 0);
        mine += all[i] == 'p';
    }
    REQUIRE(mine == RECORDS);
}

/* Whichever lane the mount looks at first, the later write must win. */
CASE(overwrites_in_turn) {
    int fds[] = {create_warm("file"), open("file", O_RDWR)};
    warm(fds[1]);
    for (int last = 0; last < 2; last++) {
        for (int turn = 1; turn <= 4; turn++) {
            int fd = fds[(last + turn) % 2];
            REQUIRE(lseek(fd, 0, SEEK_SET) == 0);
            fast_write(fd, turn == 4 ? "later" : "early");
        }
        require_at(fds[0], 0, "later");
    }
}

CASE(endings) {
    const char *endings[] = {"_exit", "abort", "kill", "exec"};
    setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
    for (int i = 0; i < 4; i++) {
        pid_t child = fork();
        if (child == 0) {
            fast_write(create_warm(endings[i]), "acknowledged");
            if (i == 1) abort();
            if (i == 2) raise(SIGKILL);
            if (i == 3) execlp("true", "true", NULL);
            _exit(0);
        }
        int status, signals[] = {0, SIGABRT, SIGKILL, 0};
        REQUIRE(waitpid(child, &status, 0) == child && (status & ~WCOREFLAG) == signals[i]);
        require_file(elsewhere(endings[i]), "acknowledged");
    }
}

CASE(stopped_writer) {
    pid_t child = fork();
    if (child == 0) {
        fast_write(create_warm("file"), "acknowledged");
        raise(SIGSTOP);
    }
    int status;
    REQUIRE(waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status));
    require_file("file", "acknowledged");
    /* With no call that flushes. */
    struct stat seen;
    for (int tries = 0; stat(elsewhere("file"), &seen) || seen.st_size != 12; tries++)
        REQUIRE(tries < MAX_TRIES && usleep(20000) == 0);
    REQUIRE(kill(child, SIGKILL) == 0 && waitpid(child, &status, 0) == child);
}

static int shared;

static void *write_share(void *number) {
    char byte = 'a' + (intptr_t)number;
    for (int i = 0; i < RECORDS / THREADS; i++)
        REQUIRE(pwrite(shared, &byte, 1, i * THREADS + (intptr_t)number) == 1);
    return NULL;
}

CASE(threads_on_one_descriptor) {
    pthread_t all[THREADS];
    char expected[RECORDS] = {0};
    shared = create_warm("file");
    for (intptr_t i = 0; i < THREADS; i++) pthread_create(&all[i], NULL, write_share, (void *)i);
    for (int i = 0; i < THREADS; i++) pthread_join(all[i], NULL);
    for (int i = 0; i < RECORDS / THREADS; i++) strcat(expected, "abcd");
    require_file("file", expected);
}

static void *write_for_ever(void *unused) {
    for (;;) REQUIRE(pwrite(shared, "x", 1, 0) == 1);
    return unused;
}

static void *read_for_ever(void *fd) {
    char byte;
    return (void *)read((intptr_t)fd, &byte, 1);
}

CASE(cancellation) {
    int silent[2];
    pthread_t all[2];
    shared = create_warm("file");
    REQUIRE(pipe(silent) == 0);
    pthread_create(&all[0], NULL, write_for_ever, NULL);
    pthread_create(&all[1], NULL, read_for_ever, (void *)(intptr_t)silent[0]);
    for (int i = 0; i < 2; i++) {
        void *result;
        REQUIRE(pthread_cancel(all[i]) == 0 && pthread_join(all[i], &result) == 0);
        REQUIRE(result == PTHREAD_CANCELED);
    }
    fast_write(shared, "after");
    require_file("file", "after");
}

static volatile sig_atomic_t handled;

static void write_in_handler(int unused) {
    (void)unused;
    if (handled < 10) REQUIRE(pwrite(shared, "h", 1, 1 + handled++) == 1);
    if (handled == 10) setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL);
}

CASE(writes_in_a_signal_handler) {
    shared = create_warm("file");
    signal(SIGALRM, write_in_handler);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 1000}, {0, 1000}}, NULL);
    while (handled < 10) REQUIRE(pwrite(shared, "m", 1, 0) == 1);
    require_file("file", "mhhhhhhhhhh");
}

/* A thread that took the signal would end the process. */
CASE(signals_stay_with_the_program) {
    int fd = create_warm("file"), taken;
    warm_reading(fd);
    REQUIRE(!is_preloaded() || threads() > 1);
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGTERM);
    sigprocmask(SIG_BLOCK, &set, NULL);
    REQUIRE(kill(getpid(), SIGTERM) == 0);
    fast_read(fd, 0, "-");
    REQUIRE(sigwait(&set, &taken) == 0 && taken == SIGTERM);
}

CASE(child_of_a_process_with_a_client) {
    int fd = create_warm("file");
    fast_write(fd, "parent");
    warm_reading(fd);
    pid_t child = fork();
    if (child == 0) {
        warm_reading(fd);
        fast_read(fd, 0, "parent");
        exit(pwrite(fd, "child!", 6, 0) != 6);
    }
    require_success(child);
    warm_reading(fd);
    fast_read(fd, 0, "child!");
}

CASE(no_penstock_file) {
    char line[512];
    int fd = fileno(tmpfile());
    for (int i = 0; i < MAX_TRIES; i++) {
        errno = EDOM;
        REQUIRE(write(fd, "x", 1) == 1 && pread(fd, line, 1, i) == 1 && errno == EDOM);
    }
    REQUIRE(threads() == 1);
    FILE *maps = fopen("/proc/self/maps", "r");
    while (fgets(line, sizeof line, maps)) REQUIRE(!strstr(line, "penstock-lane"));
}

/* Such a user can read neither the key nor, perhaps, the configuration. */
CASE(user_with_no_key) {
    static char data[5 * MIB];
    struct stat found;
    REQUIRE(chmod(".", 0777) == 0 && setgid(65534) == 0 && setuid(65534) == 0);
    int fd = create_warm("file");
    fast_write(fd, "lanes need no key");
    REQUIRE(fchmod(fd, 04755) == 0 && pwrite(fd, "L", 1, 0) == 1);
    REQUIRE(fstat(fd, &found) == 0 && (found.st_mode & 07777) == 0755);
    uint64_t before = traffic("straight_written") + traffic("straight_read");
    REQUIRE(pwrite(fd, data, sizeof data, 17) == sizeof data);
    for (int i = 0; i < 3; i++) REQUIRE(pread(fd, data, sizeof data, 0) == sizeof data);
    REQUIRE(!strcmp(data, "Lanes need no key") && close(fd) == 0);
    REQUIRE(traffic("straight_written") + traffic("straight_read") == before);
}
