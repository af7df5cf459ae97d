/* Penstock's C API: files and objects, with no mount.
 *
 * A call that fails returns -1 or NULL, sets errno, and leaves a message for penstock_error().
 * Any thread may use any handle, but only one at a time a queue. Handles may be released in any
 * order. None survives fork: in a child, each gives ECHILD, and the child may connect anew.
 */

#ifndef PENSTOCK_H
#define PENSTOCK_H

#include <fcntl.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#ifdef __cplusplus
extern "C" {
#endif

#define PENSTOCK_CHECKED __attribute__((warn_unused_result))

typedef struct penstock_client penstock_client;
typedef struct penstock_file penstock_file;
typedef struct penstock_object penstock_object;
typedef struct penstock_buffer penstock_buffer;
typedef struct penstock_queue penstock_queue;

/* Describes this thread's last failure. The text lasts until its next one. */
const char *penstock_error(void);

/* Clients */

/* With NULL, `config` is $PENSTOCK_CONFIG, and `filesystem` the first that it names. */
PENSTOCK_CHECKED penstock_client *penstock_connect(const char *config, const char *filesystem);
/* The connection ends once all that was made from it has been released too. */
void penstock_disconnect(penstock_client *client);
/* How much data the client has copied from one place in this process to another. */
int64_t penstock_copied_bytes(penstock_client *client);

/* Names. Paths start at the root of the file system. There is no umask. */

int penstock_mkdir(penstock_client *client, const char *path, mode_t mode);
int penstock_rmdir(penstock_client *client, const char *path);
int penstock_unlink(penstock_client *client, const char *path);
int penstock_rename(penstock_client *client, const char *from, const char *to);

/* Files */

/* `flags` is O_RDONLY, O_WRONLY or O_RDWR, with O_CREAT or O_CREAT | O_EXCL if you like, and with
 * O_TRUNC if it is to write. */
PENSTOCK_CHECKED penstock_file *penstock_open(penstock_client *client, const char *path, int flags,
                                              mode_t mode);
/* Reads less than `bytes` only at the end of the file. */
PENSTOCK_CHECKED ssize_t penstock_read(penstock_file *file, void *data, size_t bytes,
                                       uint64_t offset);
/* Copies all of the data, and returns 0. It is sent behind. */
PENSTOCK_CHECKED int penstock_write(penstock_file *file, const void *data, size_t bytes,
                                    uint64_t offset);
int64_t penstock_size(penstock_file *file);
int penstock_truncate(penstock_file *file, uint64_t size);
/* Makes the writes so far and the size durable. It fails if any write has failed. */
PENSTOCK_CHECKED int penstock_sync(penstock_file *file);
/* Syncs a file that is open for writing, and releases the handle even if that fails. */
PENSTOCK_CHECKED int penstock_close(penstock_file *file);

/* Objects. A read or write is atomic, and takes up to 4 MiB. A write is durable when it ends. */

/* The object need not exist: it reads as empty, and its first write makes it. */
PENSTOCK_CHECKED penstock_object *penstock_object_open(penstock_client *client, const char *pool,
                                                       const char *name);
PENSTOCK_CHECKED ssize_t penstock_object_read(penstock_object *object, void *data, size_t bytes,
                                              uint64_t offset);
PENSTOCK_CHECKED int penstock_object_write(penstock_object *object, const void *data, size_t bytes,
                                           uint64_t offset);
/* ENOENT if it does not exist. */
int64_t penstock_object_size(penstock_object *object);
int penstock_object_remove(penstock_object *object);
void penstock_object_close(penstock_object *object);

/* Buffers, from the client's pinned pool */

/* ENOMEM if the pool has no room now. Its bytes are not cleared. */
PENSTOCK_CHECKED penstock_buffer *penstock_buffer_new(penstock_client *client, size_t bytes);
/* It starts on a page, and never moves. Leave it alone from a submission until its reaping. */
void *penstock_buffer_data(penstock_buffer *buffer);
/* EBUSY, and nothing is freed, while it is in a request. */
int penstock_buffer_free(penstock_buffer *buffer);

/* Queues of requests. A write is sent from its buffer with no copy, and ends once its data is
 * durable. A file's size follows within about a second, or with penstock_sync. */

enum penstock_operation { PENSTOCK_READ = 1, PENSTOCK_WRITE = 2 };

struct penstock_request {
    int operation;
    /* Set one, and leave the other NULL. */
    penstock_file *file;
    penstock_object *object;
    uint64_t offset;
    penstock_buffer *buffer;
    /* From the start of the buffer. */
    size_t bytes;
    void *tag;
};

struct penstock_completion {
    void *tag;
    penstock_buffer *buffer;
    /* All that was asked for, but for a read that reached the end. */
    size_t bytes;
    /* 0, or an errno. penstock_error() describes the last such that was reaped. */
    int error;
};

PENSTOCK_CHECKED penstock_queue *penstock_queue_new(void);
/* Starts all of the requests, or fails and starts none. It does not wait. */
PENSTOCK_CHECKED int penstock_submit(penstock_queue *queue, const struct penstock_request *requests,
                                     size_t count);
/* Returns how many completions it gave, in any order, and `most` at most. It waits until it has
 * `least`, or none is under way, or `timeout_ms` has passed. A negative time is no limit. */
PENSTOCK_CHECKED ssize_t penstock_reap(penstock_queue *queue,
                                       struct penstock_completion *completions, size_t least,
                                       size_t most, int timeout_ms);
/* Waits for what has not been reaped, and fails if any of that has. It frees the queue either way,
 * unless another thread is using it: that is EBUSY. */
PENSTOCK_CHECKED int penstock_queue_free(penstock_queue *queue);

#undef PENSTOCK_CHECKED

#ifdef __cplusplus
}
#endif

#endif
