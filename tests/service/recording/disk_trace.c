/* Preloaded into a process, appends its writes and syncs within $TRACED_FOLDER to $DISK_TRACE.
 * A record is a line, "OPERATION OFFSET BYTES NAME", and then that many bytes. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((typeof(&name))dlsym(RTLD_NEXT, #name))

static void record(const char *operation, const char *path, long at, const void *data, size_t size)
{
    const char *folder = getenv("TRACED_FOLDER");
    char line[PATH_MAX + 64];
    if (strncmp(path, folder, strlen(folder)))
        return;
    int length = snprintf(line, sizeof line, "%s %ld %zu %s\n", operation, at, size, path);
    struct iovec parts[] = {{line, length}, {(void *)data, size}};
    int trace = open(getenv("DISK_TRACE"), O_WRONLY | O_APPEND | O_CREAT, 0600);
    if (writev(trace, parts, 2) < 0)
        abort();
    close(trace);
}

static void record_fd(const char *operation, int fd, long at, const void *data, size_t size)
{
    char link[32], path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, path, sizeof path - 1) > 0)
        record(operation, path, at, data, size);
}

ssize_t pwrite64(int fd, const void *data, size_t size, off64_t at)
{
    record_fd("write", fd, at, data, size);
    return REAL(pwrite64)(fd, data, size, at);
}

int ftruncate64(int fd, off64_t size)
{
    record_fd("truncate", fd, size, NULL, 0);
    return REAL(ftruncate64)(fd, size);
}

int fsync(int fd)
{
    usleep(10000); /* a slow disk, so that a report which does not wait for it comes first */
    record_fd("sync", fd, 0, NULL, 0);
    return 0;
}

int fdatasync(int fd)
{
    return fsync(fd);
}

int rename(const char *from, const char *to)
{
    record("rename", from, 0, to, strlen(to));
    return REAL(rename)(from, to);
}

int unlink(const char *path)
{
    record("unlink", path, 0, NULL, 0);
    return REAL(unlink)(path);
}
