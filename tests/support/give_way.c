/* launch/test preloads this. A rank of MPICH that waits gives up its core by the shortest possible sleep, which Linux
 * stretches to a twentieth of a millisecond or more. Yielding in its place makes three ranks on two cores much faster. */
#define _GNU_SOURCE
#include <errno.h>
#include <sched.h>
#include <time.h>

int nanosleep(const struct timespec *wanted, struct timespec *left)
{
  if (wanted->tv_sec == 0 && wanted->tv_nsec <= 1000) return sched_yield();
  int error = clock_nanosleep(CLOCK_MONOTONIC, 0, wanted, left);
  if (error) errno = error;
  return error ? -1 : 0;
}

int usleep(unsigned microseconds)
{
  return nanosleep(&(struct timespec){microseconds / 1000000, microseconds % 1000000 * 1000L}, NULL);
}
