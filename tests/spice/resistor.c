/* A resistor with the instance parameter r, as a compiled model of OSDI 0.3. It serves DC analyses only. */
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct { uint32_t nodes[2]; double *matrix[4]; double r; bool collapsed; } Instance;
typedef struct { char *name, *unit, *residual_unit; uint32_t offsets[4]; bool is_flow; } Node;
typedef struct { uint32_t row, column, reactive_offset, flags; } Entry;
typedef struct { char **names; uint32_t aliases; char *description, *unit; uint32_t flags, length; } Parameter;

#define NONE UINT32_MAX
enum { RESISTIVE = 4, OF_INSTANCE = 1 << 30 };

static Node nodes[] = {{"p", "V", "A", {NONE, NONE, NONE, NONE}}, {"n", "V", "A", {NONE, NONE, NONE, NONE}}};
static Entry entries[] = {{0, 0, NONE, RESISTIVE}, {1, 1, NONE, RESISTIVE}, {0, 1, NONE, RESISTIVE}, {1, 0, NONE, RESISTIVE}};
static char *names[] = {"r"};
static Parameter parameters[] = {{names, 0, "resistance", "Ohm", OF_INSTANCE, 0}};

static void *resistance(Instance *own) { return &own->r; }
static uint32_t nothing(void) { return 0; }
static void set_up_model(void *handle, void *model, void *options, uint32_t *result) { result[0] = result[1] = 0; }

static void set_up(void *handle, void *own, void *model, double kelvin, uint32_t pins, void *options, uint32_t *result) {
    result[0] = result[1] = 0;
}

static void stamp(Instance *own) {
    for (int k = 0; k < 4; k++) *own->matrix[k] += (k < 2 ? 1 : -1) / own->r;
}

uint32_t OSDI_VERSION_MAJOR = 0, OSDI_VERSION_MINOR = 3, OSDI_NUM_DESCRIPTORS = 1;
void *osdi_log;

struct {
    char *name;
    uint32_t node_count, terminal_count;
    Node *nodes;
    uint32_t entry_count;
    Entry *entries;
    uint32_t collapsible_count;
    void *collapsible;
    uint32_t collapsed_offset;
    void *noises;
    uint32_t noise_count, parameter_count, instance_parameter_count, quantity_count;
    Parameter *parameters;
    uint32_t nodes_offset, matrix_offset, state_count, states_offset, step_offset, instance_size, model_size;
    void *access, *set_up_model, *set_up_instance, *evaluate, *noise_and_right_sides[7], *jacobians[3];
} OSDI_DESCRIPTORS[] = {{
    "ohmic", 2, 2, nodes, 4, entries, 0, NULL, offsetof(Instance, collapsed), NULL, 0, 1, 1, 0, parameters,
    offsetof(Instance, nodes), offsetof(Instance, matrix), 0, 0, NONE, sizeof(Instance), 8,
    resistance, set_up_model, set_up, nothing,
    {nothing, nothing, nothing, nothing, nothing, nothing, nothing}, {stamp, nothing, nothing},
}};
