/* checkpoint PATH: writes a file from pinned buffers, several requests at a time.
 *
 *   cc checkpoint.c $(pkg-config --cflags --libs penstock) -o checkpoint
 */

#include <inttypes.h>
#include <penstock.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { BLOCK_BYTES = 4 << 20, BLOCKS = 6, DEPTH = 4 };

static void check(int has_succeeded) {
    if (has_succeeded) return;
    fprintf(stderr, "checkpoint: %s\n", penstock_error());
    exit(1);
}

/* A buffer whose write has ended, or NULL if none is under way. */
static penstock_buffer *reap(penstock_queue *queue) {
    struct penstock_completion done = {0};
    check(penstock_reap(queue, &done, 1, 1, -1) >= 0 && done.error == 0);
    return done.buffer;
}

int main(int count, char **words) {
    if (count != 2) {
        fputs("usage: checkpoint PATH\n", stderr);
        return 2;
    }
    penstock_client *client = penstock_connect(NULL, NULL);
    check(client != NULL);
    penstock_file *file = penstock_open(client, words[1], O_WRONLY | O_CREAT | O_TRUNC, 0644);
    check(file != NULL);
    penstock_queue *queue = penstock_queue_new();
    int64_t copied_before = penstock_copied_bytes(client);

    penstock_buffer *buffer;
    for (int block = 0; block < BLOCKS; block++) {
        buffer = block < DEPTH ? penstock_buffer_new(client, BLOCK_BYTES) : reap(queue);
        check(buffer != NULL);
        memset(penstock_buffer_data(buffer), 'a' + block, BLOCK_BYTES);
        struct penstock_request request = {
            .operation = PENSTOCK_WRITE,
            .file = file,
            .offset = (uint64_t)block * BLOCK_BYTES,
            .buffer = buffer,
            .bytes = BLOCK_BYTES,
        };
        check(penstock_submit(queue, &request, 1) == 0);
    }
    while ((buffer = reap(queue))) penstock_buffer_free(buffer);

    int64_t copied = penstock_copied_bytes(client) - copied_before;
    check(penstock_queue_free(queue) == 0);
    check(penstock_close(file) == 0);
    penstock_disconnect(client);
    printf("wrote %d bytes, and copied %" PRId64 "\n", BLOCKS * BLOCK_BYTES, copied);
    return 0;
}
