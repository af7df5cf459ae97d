/* Every function of the C API, and the ways to misuse it. It leaves the file "kept". */

#include <errno.h>
#include <penstock.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define REQUIRE(holds)                                                                 \
    do {                                                                               \
        if (!(holds)) {                                                                \
            fprintf(stderr, "line %d: %s: %s\n", __LINE__, #holds, penstock_error()); \
            _exit(1);                                                                  \
        }                                                                              \
    } while (0)
#define FAILS(failed, number, words) \
    REQUIRE((failed) && errno == (number) && strstr(penstock_error(), words))

enum { MIB = 1 << 20 };

static penstock_client *client;

static void names_and_files(void) {
    char found[16] = {0};
    FAILS(!penstock_open(client, "d/file", O_RDONLY, 0), ENOENT, "d/file");
    FAILS(!penstock_open(client, "file", O_WRONLY | O_APPEND, 0), EINVAL, "flags");
    FAILS(!penstock_open(client, NULL, O_RDONLY, 0), EINVAL, "the path is NULL");
    FAILS(penstock_sync(NULL) == -1, EINVAL, "the file is NULL");
    REQUIRE(penstock_mkdir(client, "d", 0755) == 0);
    penstock_file *file = penstock_open(client, "d/file", O_RDWR | O_CREAT | O_EXCL, 0644);
    FAILS(!penstock_open(client, "d/file", O_RDWR | O_CREAT | O_EXCL, 0644), EEXIST, "d/file");
    FAILS(penstock_write(file, NULL, 1, 0) == -1, EFAULT, "NULL");
    int64_t copied = penstock_copied_bytes(client);
    REQUIRE(penstock_write(file, "some text", 9, 0) == 0);
    REQUIRE(penstock_copied_bytes(client) == copied + 9);
    REQUIRE(penstock_truncate(file, 4) == 0 && penstock_sync(file) == 0 && penstock_size(file) == 4);
    REQUIRE(penstock_read(file, found, sizeof found, 1) == 3 && !strcmp(found, "ome"));

    pid_t child = fork();
    if (child == 0) {
        FAILS(penstock_size(file) == -1, ECHILD, "fork");
        REQUIRE(penstock_mkdir(penstock_connect(NULL, NULL), "child", 0755) == 0);
        _exit(0);
    }
    int status;
    REQUIRE(waitpid(child, &status, 0) == child && status == 0 && penstock_close(file) == 0);
    REQUIRE(penstock_rename(client, "d/file", "child/file") == 0);
    REQUIRE(penstock_rmdir(client, "d") == 0 && penstock_unlink(client, "child/file") == 0);
}

static void objects(void) {
    char found[16] = {0};
    FAILS(!penstock_object_open(client, "absent", "note"), ENODEV, "no pool");
    penstock_object *object = penstock_object_open(client, "data", "note");
    FAILS(penstock_object_size(object) == -1, ENOENT, "object");
    REQUIRE(penstock_object_write(object, "text", 4, 0) == 0 && penstock_object_size(object) == 4);
    REQUIRE(penstock_object_read(object, found, sizeof found, 1) == 3 && !strcmp(found, "ext"));
    REQUIRE(penstock_object_remove(object) == 0 && penstock_object_size(object) == -1);
    penstock_object_close(object);
}

static void queues(void) {
    FAILS(!penstock_buffer_new(client, SIZE_MAX), ENOMEM, "raise");
    penstock_file *file = penstock_open(client, "kept", O_RDWR | O_CREAT, 0644);
    penstock_object *object = penstock_object_open(client, "data", "block");
    penstock_buffer *a = penstock_buffer_new(client, 5 * MIB), *b = penstock_buffer_new(client, MIB);
    char *in_a = memset(penstock_buffer_data(a), 'a', 5 * MIB);
    char *in_b = memset(penstock_buffer_data(b), 'b', MIB);
    penstock_queue *queue = penstock_queue_new();
    struct penstock_completion done[4];
    struct penstock_request batch[] = {
        {PENSTOCK_WRITE, .file = file, .offset = 3, .buffer = a, .bytes = 5 * MIB, .tag = in_a},
        {PENSTOCK_WRITE, .object = object, .buffer = a, .bytes = MIB + 1, .tag = in_b},
    };
    FAILS(penstock_submit(queue, batch, 2) == -1, EBUSY, "in a request");
    batch[1].buffer = b;
    FAILS(penstock_submit(queue, batch, 2) == -1, EINVAL, "cannot hold");
    FAILS(penstock_submit(queue, &(struct penstock_request){0}, 1) == -1, EINVAL, "operation");
    REQUIRE(penstock_reap(queue, done, 1, 4, -1) == 0 && penstock_size(file) == 0);

    /* The request must land on top of what is still being written behind. */
    REQUIRE(penstock_write(file, "behind", 6, 0) == 0);
    int64_t copied = penstock_copied_bytes(client);
    batch[1].bytes = MIB;
    REQUIRE(penstock_submit(queue, batch, 2) == 0);
    FAILS(penstock_buffer_free(a) == -1, EBUSY, "reap");
    REQUIRE(penstock_reap(queue, done, 2, 4, -1) == 2 && penstock_copied_bytes(client) == copied);
    for (int i = 0; i < 2; i++) {
        REQUIRE(done[i].error == 0 && done[i].tag == penstock_buffer_data(done[i].buffer));
        REQUIRE(done[i].bytes == (done[i].buffer == a ? 5 * MIB : MIB));
    }

    batch[0] = (struct penstock_request){PENSTOCK_READ, file, .buffer = b, .bytes = 5};
    batch[1] = (struct penstock_request){PENSTOCK_READ, NULL, object, MIB - 2, a, .bytes = 9};
    REQUIRE(penstock_submit(queue, batch, 2) == 0 && penstock_reap(queue, done, 2, 2, -1) == 2);
    REQUIRE(done[0].bytes + done[1].bytes == 7 && !memcmp(in_b, "behaab", 6) && !memcmp(in_a, "bba", 3));

    batch[0] = (struct penstock_request){PENSTOCK_WRITE, NULL, object, 0, a, .bytes = 5 * MIB};
    REQUIRE(penstock_submit(queue, batch, 1) == 0 && penstock_reap(queue, done, 1, 1, -1) == 1);
    REQUIRE(done[0].error == EMSGSIZE && strstr(penstock_error(), "cannot write"));

    /* The handles go first, and the request still runs and is heard of. */
    batch[0] = (struct penstock_request){PENSTOCK_WRITE, file, NULL, UINT64_MAX, b, .bytes = 1};
    REQUIRE(penstock_submit(queue, batch, 1) == 0 && penstock_close(file) == 0);
    penstock_object_close(object);
    penstock_disconnect(client);
    FAILS(penstock_queue_free(queue) == -1, EFBIG, "cannot write");
    REQUIRE(penstock_buffer_free(a) == 0 && penstock_buffer_free(b) == 0);
}

int main(void) {
    FAILS(!penstock_connect("absent.toml", NULL), EINVAL, "absent.toml");
    REQUIRE((client = penstock_connect(NULL, "main")));
    names_and_files();
    objects();
    queues();
    puts("passed");
    return 0;
}
