//! Writes a report as CSV and SVG, and into the manual.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use super::report::{Report, Table};
use crate::output::write;

pub fn save(report: &Report, folder: &Path) -> Result<()> {
    for table in &report.0 {
        write(&folder.join(format!("{}.csv", table.name)), table.csv()?)?;
        if let Some(svg) = table.svg()? {
            write(&folder.join(format!("{}.svg", table.name)), svg)?;
        }
    }
    Ok(())
}

/// In each page, replaces the table under `<!-- table: NAME -->`, and the plots that it shows.
pub fn refresh_pages(report: &Report, folder: &Path) -> Result<()> {
    let cannot_read = |path: &Path| format!("cannot read {}", path.display());
    for entry in fs::read_dir(folder).with_context(|| cannot_read(folder))? {
        let path = entry?.path();
        if path.extension().is_none_or(|extension| extension != "md") {
            continue;
        }
        let page = fs::read_to_string(&path).with_context(|| cannot_read(&path))?;
        for table in &report.0 {
            let file = format!("{}.svg", table.name);
            let mut links = page.split("](").skip(1).filter_map(|rest| rest.split(')').next());
            if let Some(link) = links.find(|link| Path::new(link).ends_with(&file))
                && let Some(svg) = table.svg()?
            {
                write(&folder.join(link), svg)?;
            }
        }
        let fresh = report.0.iter().fold(page.clone(), with_table);
        if fresh != page {
            write(&path, &fresh)?;
        }
    }
    Ok(())
}

fn with_table(page: String, table: &Table) -> String {
    let marker = format!("<!-- table: {} -->\n", table.name);
    let Some((before, after)) = page.split_once(&marker) else { return page };
    let rest: String = after.split_inclusive('\n').skip_while(|it| it.starts_with('|')).collect();
    [before, &marker, &table.markdown(), &rest].concat()
}
