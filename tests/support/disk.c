/* Preloaded, this makes the files under $DISK_FOLDER hang or fail, as the file $DISK_FAULTS says.
 *
 * A sync that fails drops its pages, as Linux may: the file goes back to what it held at its last
 * good sync, which is kept under $DISK_SYNCED, and the next sync succeeds without them. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static volatile struct {
    int32_t hangs, write_error, syncs_to_fail, syncs_to_pass;
} *faults;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static double written_at;

__attribute__((constructor)) static void start(void) {
    int control = syscall(SYS_openat, AT_FDCWD, getenv("DISK_FAULTS"), O_RDWR);
    faults = mmap(0, sizeof *faults, PROT_READ | PROT_WRITE, MAP_SHARED, control, 0);
    close(control);
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

/* Tells whether a path is on the disk, and waits there while that hangs. */
static int reach(const char *path) {
    const char *folder = getenv("DISK_FOLDER");
    if (strncmp(path, folder, strlen(folder)))
        return 0;
    while (faults->hangs)
        usleep(10000);
    return 1;
}

static int reach_open_file(int descriptor) {
    char link[64], path[1024] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    return readlink(link, path, sizeof path - 1) > 0 && reach(path);
}

static long change(long call, int descriptor, long a, long b, long c) {
    if (!reach_open_file(descriptor))
        return syscall(call, descriptor, a, b, c);
    if (faults->write_error)
        return errno = faults->write_error, -1;
    pthread_mutex_lock(&lock);
    long result = syscall(call, descriptor, a, b, c);
    written_at = now();
    pthread_mutex_unlock(&lock);
    return result;
}

ssize_t write(int descriptor, const void *octets, size_t size) {
    return change(SYS_write, descriptor, (long)octets, size, 0);
}

ssize_t pwrite64(int descriptor, const void *octets, size_t size, off64_t at) {
    return change(SYS_pwrite64, descriptor, (long)octets, size, at);
}

int ftruncate64(int descriptor, off64_t size) {
    return change(SYS_ftruncate, descriptor, size, 0, 0);
}

int open64(const char *path, int flags, ...) {
    va_list more;
    va_start(more, flags);
    int mode = va_arg(more, int);
    va_end(more);
    if (reach(path) && faults->write_error == EROFS && (flags & O_ACCMODE) != O_RDONLY)
        return errno = EROFS, -1;
    return syscall(SYS_openat, AT_FDCWD, path, flags, mode);
}

/* Copies so many octets. Zeros stand for what the source lacks. */
static void copy(int from, int to, size_t size) {
    char *octets = calloc(size + 1, 1);
    syscall(SYS_pread64, from, octets, size, 0);
    syscall(SYS_pwrite64, to, octets, size, 0);
    free(octets);
}

int fdatasync(int descriptor) {
    struct stat found;
    if (!reach_open_file(descriptor) || fstat(descriptor, &found) || !S_ISREG(found.st_mode))
        return syscall(SYS_fdatasync, descriptor);
    if (faults->write_error == EROFS)
        return errno = EROFS, -1;
    pthread_mutex_lock(&lock);
    int fails = faults->syncs_to_fail && !faults->syncs_to_pass;
    faults->syncs_to_fail -= fails;
    faults->syncs_to_pass -= faults->syncs_to_pass > 0;
    /* A page that was written only just now would not yet have left the cache. */
    while (fails && now() < written_at + 0.03) {
        pthread_mutex_unlock(&lock);
        usleep(2000);
        pthread_mutex_lock(&lock);
    }
    char path[1024];
    snprintf(path, sizeof path, "%s/%lu", getenv("DISK_SYNCED"), (unsigned long)found.st_ino);
    int synced = syscall(SYS_openat, AT_FDCWD, path, O_RDWR | O_CREAT, 0600);
    /* Closing a second descriptor would drop SQLite's locks, so its own is used where it can be. */
    int is_usable = (fcntl(descriptor, F_GETFL) & (O_ACCMODE | O_APPEND)) == O_RDWR;
    snprintf(path, sizeof path, "/proc/self/fd/%d", descriptor);
    int file = is_usable ? descriptor : syscall(SYS_openat, AT_FDCWD, path, O_RDWR);
    fstat(file, &found);
    if (fails) {
        copy(synced, file, found.st_size);
    } else {
        syscall(SYS_ftruncate, synced, 0);
        copy(file, synced, found.st_size);
    }
    close(synced);
    if (!is_usable)
        close(file);
    pthread_mutex_unlock(&lock);
    return fails ? (errno = EIO, -1) : 0;
}

int fsync(int descriptor) {
    return fdatasync(descriptor);
}
