// SPDK's NVMe driver behind plain arguments, so that Rust knows none of its struct layouts.
// shim.rs declares what is here, and the two must agree.

#define _GNU_SOURCE
#include <sched.h>

#include <spdk/env.h>
#include <spdk/log.h>
#include <spdk/nvme.h>

#define DEPTH 128
#define MAX_PIECES 128
#define BOUNCE_BYTES (256 << 10)
// SPDK splits a command to fit the device, and takes one of these for each part.
#define DRIVER_REQUESTS 1024
#define TCP_CONNECT_TIMEOUT_MS 3000
#define FABRICS_CONNECT_TIMEOUT_US (10 * 1000 * 1000)
// A target may drop us if it has itself been stalled for half of this.
#define KEEP_ALIVE_TIMEOUT_MS (60 * 1000)
#define PCI_COMMAND_REGISTER 4
#define PCI_BUS_MASTER 4

struct facts {
    uint64_t size_bytes;
    uint32_t sector_bytes;
    uint16_t crdt[3];
    uint8_t unique_id[16];
    bool is_plain;
    bool is_read_only;
    bool has_volatile_cache;
    bool can_deallocate;
    bool can_reserve;
};

struct ending {
    uint16_t slot;
    uint16_t status;
};

struct command {
    struct pair *pair;
    struct iovec pieces[MAX_PIECES];
    struct iovec *next;
    size_t skip;
};

struct pair {
    struct spdk_nvme_qpair *queues;
    struct spdk_nvme_ns *ns;
    void *bounce;
    unsigned ended;
    struct ending endings[DEPTH];
    struct command commands[DEPTH];
};

// The first error is the cause, and those after it are its echoes.
static __thread char complaint[200];

static void note_complaint(int level, const char *file, int line, const char *function,
                           const char *format, va_list arguments) {
    if (level == SPDK_LOG_ERROR && !complaint[0])
        vsnprintf(complaint, sizeof complaint, format, arguments);
}

void sidestep_take_complaint(char into[sizeof complaint]) {
    memcpy(into, complaint, sizeof complaint);
    complaint[0] = 0;
}

// SPDK's destructor would unmap DPDK's memory under threads that still run, so it is skipped.
static void leave(int status, void *farewell) {
    ((void (*)(void))farewell)();
    fflush(NULL);
    _exit(status);
}

// Pins the calling thread.
int sidestep_start(bool huge_pages, int memory_mib, void (*farewell)(void)) {
    char cores[32];
    snprintf(cores, sizeof cores, "0@%d", sched_getcpu());
    struct spdk_env_opts env = {.opts_size = sizeof env};
    spdk_env_opts_init(&env);
    env.name = "sidestep";
    env.core_mask = NULL;
    env.lcore_map = cores;
    env.mem_size = memory_mib;
    env.no_huge = env.no_pci = !huge_pages;
    // Without a fixed prefix, each start would leave a folder behind.
    env.env_context = huge_pages ? "--file-prefix=sidestep --log-level=lib.eal:error --in-memory"
                                 : "--file-prefix=sidestep --log-level=lib.eal:error";
    spdk_log_open(note_complaint);
    if (spdk_env_init(&env) != 0 || on_exit(leave, farewell) != 0)
        return -1;

    struct spdk_nvme_transport_opts transport;
    spdk_nvme_transport_get_opts(&transport, sizeof transport);
    transport.tcp_connect_timeout_ms = TCP_CONNECT_TIMEOUT_MS;
    return spdk_nvme_transport_set_opts(&transport, sizeof transport);
}

bool sidestep_is_registered(const void *address) {
    return spdk_vtophys(address, NULL) != SPDK_VTOPHYS_ERROR;
}

// Each connection is a new host, so that it can fence the one before. `host_nqn` may be empty.
struct spdk_nvme_ctrlr *sidestep_connect(const char *transport_id, const char *host_nqn) {
    struct spdk_nvme_transport_id id = {0};
    if (spdk_nvme_transport_id_parse(&id, transport_id) != 0)
        return NULL;
    struct spdk_uuid host;
    char host_text[SPDK_UUID_STRING_LEN];
    spdk_uuid_generate(&host);
    spdk_uuid_fmt_lower(host_text, sizeof host_text, &host);

    struct spdk_nvme_ctrlr_opts options;
    spdk_nvme_ctrlr_get_default_ctrlr_opts(&options, sizeof options);
    options.keep_alive_timeout_ms = KEEP_ALIVE_TIMEOUT_MS;
    options.fabrics_connect_timeout_us = FABRICS_CONNECT_TIMEOUT_US;
    if (id.trtype != SPDK_NVME_TRANSPORT_PCIE) {
        memcpy(options.extended_host_id, &host, sizeof host);
        snprintf(options.hostnqn, sizeof options.hostnqn, "%s%s",
                 host_nqn[0] ? "" : "nqn.2014-08.org.nvmexpress:uuid:",
                 host_nqn[0] ? host_nqn : host_text);
    }
    return spdk_nvme_connect(&id, &options, sizeof options);
}

bool sidestep_describe(struct spdk_nvme_ctrlr *controller, uint32_t nsid, struct facts *facts) {
    if (!spdk_nvme_ctrlr_is_active_ns(controller, nsid))
        return false;
    struct spdk_nvme_ns *ns = spdk_nvme_ctrlr_get_ns(controller, nsid);
    if (!ns || !spdk_nvme_ns_is_active(ns))
        return false;
    const struct spdk_nvme_ctrlr_data *about = spdk_nvme_ctrlr_get_data(controller);
    const struct spdk_nvme_ns_data *data = spdk_nvme_ns_get_data(ns);
    *facts = (struct facts){
        .size_bytes = spdk_nvme_ns_get_size(ns),
        .sector_bytes = spdk_nvme_ns_get_sector_size(ns),
        .crdt = {about->crdt[0], about->crdt[1], about->crdt[2]},
        .is_plain = spdk_nvme_ns_get_csi(ns) == SPDK_NVME_CSI_NVM && !spdk_nvme_ns_get_md_size(ns),
        .is_read_only = data->nsattr.write_protected,
        .has_volatile_cache = about->vwc.present,
        .can_deallocate = about->oncs.dsm,
        .can_reserve = about->oncs.reservations && data->nsrescap.rescap.write_exclusive,
    };
    const struct spdk_uuid *uuid = spdk_nvme_ns_get_uuid(ns);
    memcpy(facts->unique_id, uuid ? (const void *)uuid : data->nguid, sizeof facts->unique_id);
    return true;
}

// Serves the admin queue and sends keep-alives. Returns whether the controller is still there.
bool sidestep_tend(struct spdk_nvme_ctrlr *controller) {
    if (spdk_nvme_ctrlr_process_admin_completions(controller) < 0)
        return false;
    struct spdk_pci_device *pci = spdk_nvme_ctrlr_get_pci_device(controller);
    if (!pci)
        return !spdk_nvme_ctrlr_is_failed(controller);
    // The registers of a device that has been pulled read as all ones, fatal status included.
    return !spdk_pci_device_is_removed(pci) && !spdk_nvme_ctrlr_get_regs_csts(controller).bits.cfs;
}

// After this a PCIe device cannot reach memory, and nothing waits for the controller's answers.
void sidestep_give_up(struct spdk_nvme_ctrlr *controller) {
    struct spdk_pci_device *pci = spdk_nvme_ctrlr_get_pci_device(controller);
    uint16_t command;
    if (pci && spdk_pci_device_cfg_read16(pci, &command, PCI_COMMAND_REGISTER) == 0) {
        spdk_pci_device_cfg_write16(pci, command & ~PCI_BUS_MASTER, PCI_COMMAND_REGISTER);
        // The answer to a read cannot overtake the device's earlier writes.
        spdk_pci_device_cfg_read16(pci, &command, PCI_COMMAND_REGISTER);
    }
    spdk_nvme_ctrlr_fail(controller);
}

void sidestep_pair_close(struct pair *pair) {
    spdk_nvme_ctrlr_free_io_qpair(pair->queues);
    spdk_dma_free(pair->bounce);
    free(pair);
}

// The pair connects as it is polled. Waiting for that inside SPDK would hold the controller's lock,
// which the other pairs' threads take when their connections break.
struct pair *sidestep_pair_open(struct spdk_nvme_ctrlr *controller, uint32_t nsid) {
    struct pair *pair = calloc(1, sizeof *pair);
    if (!pair)
        return NULL;
    struct spdk_nvme_io_qpair_opts options;
    spdk_nvme_ctrlr_get_default_io_qpair_opts(controller, &options, sizeof options);
    options.io_queue_requests = spdk_max(DRIVER_REQUESTS, options.io_queue_size);
    options.async_mode = true;
    options.delay_cmd_submit = true;
    pair->ns = spdk_nvme_ctrlr_get_ns(controller, nsid);
    pair->bounce = spdk_dma_zmalloc(BOUNCE_BYTES, 4096, NULL);
    if (pair->ns && pair->bounce)
        pair->queues = spdk_nvme_ctrlr_alloc_io_qpair(controller, &options, sizeof options);
    if (pair->queues)
        return pair;
    sidestep_pair_close(pair);
    return NULL;
}

bool sidestep_pair_is_connected(struct pair *pair) {
    return spdk_nvme_qpair_is_connected(pair->queues);
}

void *sidestep_pair_bounce(struct pair *pair) {
    return pair->bounce;
}

// Sends what has been started. Returns the number of endings, or -1 if the pair is broken.
int sidestep_pair_poll(struct pair *pair, struct ending endings[DEPTH]) {
    if (spdk_nvme_qpair_process_completions(pair->queues, 0) < 0 ||
        spdk_nvme_qpair_get_failure_reason(pair->queues) != SPDK_NVME_QPAIR_FAILURE_NONE)
        return -1;
    unsigned count = pair->ended;
    memcpy(endings, pair->endings, count * sizeof *endings);
    pair->ended = 0;
    return count;
}

static void end(void *argument, const struct spdk_nvme_cpl *completion) {
    struct command *command = argument;
    struct pair *pair = command->pair;
    pair->endings[pair->ended++] = (struct ending){
        .slot = command - pair->commands,
        .status = completion->status_raw,
    };
}

static void seek_piece(void *argument, uint32_t offset) {
    struct command *command = argument;
    for (command->next = command->pieces; offset >= command->next->iov_len; command->next++)
        offset -= command->next->iov_len;
    command->skip = offset;
}

static int next_piece(void *argument, void **address, uint32_t *length) {
    struct command *command = argument;
    *address = (char *)command->next->iov_base + command->skip;
    *length = command->next->iov_len - command->skip;
    command->next++;
    command->skip = 0;
    return 0;
}

static struct command *begin(struct pair *pair, uint16_t slot) {
    pair->commands[slot].pair = pair;
    return &pair->commands[slot];
}

// The rest start a command in a free slot, and return 0 or a negated errno.

int sidestep_transfer(struct pair *pair, uint16_t slot, bool is_write, bool force_unit_access,
                      uint64_t sector, uint32_t sectors, const struct iovec *pieces, size_t count) {
    struct command *command = begin(pair, slot);
    memcpy(command->pieces, pieces, count * sizeof *pieces);
    return (is_write ? spdk_nvme_ns_cmd_writev : spdk_nvme_ns_cmd_readv)(
        pair->ns, pair->queues, sector, sectors, end, command,
        force_unit_access ? SPDK_NVME_IO_FLAGS_FORCE_UNIT_ACCESS : 0, seek_piece, next_piece);
}

int sidestep_deallocate(struct pair *pair, uint16_t slot, uint64_t sector, uint32_t sectors) {
    struct spdk_nvme_dsm_range range = {.starting_lba = sector, .length = sectors};
    return spdk_nvme_ns_cmd_dataset_management(
        pair->ns, pair->queues, SPDK_NVME_DSM_ATTR_DEALLOCATE, &range, 1, end, begin(pair, slot));
}

// Any other command. Its data is at the start of the bounce area.
int sidestep_command(struct pair *pair, uint16_t slot, uint8_t opcode, uint32_t dword10,
                     uint32_t dword11, uint32_t data_bytes) {
    struct spdk_nvme_cmd entry = {
        .opc = opcode, .nsid = spdk_nvme_ns_get_id(pair->ns), .cdw10 = dword10, .cdw11 = dword11};
    return spdk_nvme_ctrlr_cmd_io_raw(spdk_nvme_ns_get_ctrlr(pair->ns), pair->queues, &entry,
                                      data_bytes ? pair->bounce : NULL, data_bytes, end,
                                      begin(pair, slot));
}
