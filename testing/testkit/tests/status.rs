//! The test kit reads the status with the daemon's own types, which would follow a renamed key.

use serde_json::json;

#[test]
fn the_counters_keep_their_keys() {
    let written = json!({
        "host_bytes": 0, "log_bytes": 0, "journal_bytes": 0, "cleaner_bytes": 0, "map_bytes": 0, "repair_bytes": 0,
    });
    assert_eq!(json!(api::Written::default()), written);
    let requests = json!({"foreground": 0, "probe": 0, "background": 0});
    assert_eq!(json!(api::RequestsByPurpose::default()), requests);
}
