/* The model-exchange functions of FMI 2 and 3, around the equations in plant.h.

   It is as strict as the standard allows: a parameter can be set only until it is initialised, a
   time past the end is an error, and after an error an instance answers no more. */
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tgmath.h>
#include <unistd.h>

enum { OK, DISCARD = 2, ERROR };
enum { INPUT, STATE, TUNABLE, PARAMETER, RESULT };
#include "plant.h"

typedef struct { double v[SIZE], time, end; bool running, broken, fresh; } Plant;
typedef const unsigned *Refs;

#define REQUIRE(condition) if (!(condition)) return ERROR
static int solve(double *v, double time) { EQUATIONS return OK; }
#undef REQUIRE
#define REQUIRE(condition)
static void solve_complex(double complex *v, double time) { EQUATIONS }

static int update(Plant *p) {
  if (!p->broken && !p->fresh) p->broken = solve(p->v, p->time) != OK;
  p->fresh = true;
  return p->broken ? ERROR : OK;
}

static void *create(void) {
  Plant *p = calloc(1, sizeof(Plant));
  memcpy(p->v, START, sizeof START);
  return p;
}

static int set(Plant *p, Refs refs, size_t count, const double *values) {
  for (size_t i = 0; i < count; i++) {
    int role = ROLES[refs[i]];
    if (p->broken |= role > (p->running ? STATE + TUNES : PARAMETER)) return ERROR;
    p->v[refs[i]] = values[i];
  }
  p->fresh = false;
  return OK;
}

static int get(Plant *p, Refs refs, size_t count, double *values) {
  int status = LAZY ? OK : update(p);
  for (size_t i = 0; i < count; i++) values[i] = p->v[refs[i]];
  return status;
}

static int rates(Plant *p, double *values, size_t count) {
  return update(p) ? ERROR : get(p, RATES, count, values);
}

static int set_time(Plant *p, double time) {
  p->time = time, p->fresh = false;
  return time > p->end ? ERROR : OK;
}

/* By a complex step, which is exact to rounding. */
static int along(Plant *p, Refs of, size_t m, Refs by, size_t n, const double *seed, double *out) {
  double complex v[SIZE];
  for (size_t i = 0; i < SIZE; i++) v[i] = p->v[i];
  for (size_t i = 0; i < n; i++) {
    if (p->broken |= ROLES[by[i]] > STATE) return ERROR;
    v[by[i]] += 1e-40 * I * seed[i];
  }
  solve_complex(v, p->time);
  for (size_t i = 0; i < m; i++) out[i] = SLOPE * cimag(v[of[i]]) / 1e-40;
  return OK;
}

static int ending(Plant *p, bool has_end, double end) {
  p->end = has_end ? end : INFINITY;
  return OK;
}

#define UNUSED(name) int name(void) { return ERROR; }
#if VERSION == 3
void *fmi3InstantiateModelExchange(const char *name, const char *token, const char *resources) {
  char path[4096];
  snprintf(path, sizeof path, "%sdata.txt", resources);
  return READS && access(path, R_OK) ? NULL : create();
}
void fmi3FreeInstance(Plant *p) { free(p); }
int fmi3EnterInitializationMode(Plant *p, bool t, double tol, double start, bool has, double end) {
  return ending(p, has, end);
}
int fmi3ExitInitializationMode(Plant *p) { p->running = true; return update(p); }
int fmi3UpdateDiscreteStates(Plant *p, bool *a, bool *b, bool *c, bool *d, bool *next, double *at) {
  *a = *b = *c = *d = false, *next = TIMER, *at = 1;
  return OK;
}
int fmi3EnterContinuousTimeMode(Plant *p) { return OK; }
int fmi3CompletedIntegratorStep(Plant *p, bool final, bool *event) { *event = ASKS; return OK; }
int fmi3SetTime(Plant *p, double time) { return set_time(p, time); }
int fmi3SetFloat64(Plant *p, Refs r, size_t n, const double *v) { return set(p, r, n, v); }
int fmi3GetFloat64(Plant *p, Refs r, size_t n, double *v) { return get(p, r, n, v); }
int fmi3SetContinuousStates(Plant *p, const double *x, size_t n) { return set(p, STATES, n, x); }
int fmi3GetContinuousStateDerivatives(Plant *p, double *v, size_t n) { return rates(p, v, n); }
int fmi3GetDirectionalDerivative(
    Plant *p, Refs of, size_t m, Refs by, size_t n, const double *seed, size_t ns, double *out) {
  return along(p, of, m, by, n, seed, out);
}
UNUSED(fmi3Reset) UNUSED(fmi3GetInt32) UNUSED(fmi3SetInt32) UNUSED(fmi3GetBoolean)
UNUSED(fmi3SetBoolean) UNUSED(fmi3GetString) UNUSED(fmi3SetString)
#else
typedef struct { int others[4], next; double at; } Events;
void *fmi2Instantiate(void) { return create(); }
void fmi2FreeInstance(Plant *p) { free(p); }
int fmi2SetupExperiment(Plant *p, int t, double tol, double start, int has, double end) {
  return ending(p, has, end);
}
int fmi2EnterInitializationMode(Plant *p) { return OK; }
int fmi2ExitInitializationMode(Plant *p) { p->running = true; return update(p); }
int fmi2NewDiscreteStates(Plant *p, Events *e) { *e = (Events){{0}, TIMER, 1}; return OK; }
int fmi2EnterContinuousTimeMode(Plant *p) { return OK; }
int fmi2CompletedIntegratorStep(Plant *p, int final, int *event) { *event = ASKS; return OK; }
int fmi2SetTime(Plant *p, double time) { return set_time(p, time); }
int fmi2SetReal(Plant *p, Refs r, size_t n, const double *v) { return set(p, r, n, v); }
int fmi2GetReal(Plant *p, Refs r, size_t n, double *v) { return get(p, r, n, v); }
int fmi2SetContinuousStates(Plant *p, const double *x, size_t n) { return set(p, STATES, n, x); }
int fmi2GetDerivatives(Plant *p, double *v, size_t n) { return rates(p, v, n); }
int fmi2GetDirectionalDerivative(
    Plant *p, Refs of, size_t m, Refs by, size_t n, const double *seed, double *out) {
  return along(p, of, m, by, n, seed, out);
}
UNUSED(fmi2Reset) UNUSED(fmi2GetInteger) UNUSED(fmi2SetInteger) UNUSED(fmi2GetBoolean)
UNUSED(fmi2SetBoolean) UNUSED(fmi2GetString) UNUSED(fmi2SetString)
#endif
