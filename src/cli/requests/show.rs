//! Prints requests. Users chose their names, reasons and text, so each goes through [`Text`], which escapes it.

use std::io::Write;

use anyhow::Result;

use crate::cli::officer::format::{self, or_else, shortened};
use crate::cli::output::{self, CAUTION, STRONG};
use crate::officer::requests::{FileReview, Released, RequestView};
use crate::text::Text;

/// How many of a file's first lines are shown.
const MAX_LINES: usize = 20;

fn state(request: &RequestView) -> String {
    match (&request.rejected_by, &request.answer) {
        (Some(by), Some(reason)) => format!("rejected by {by}: {reason}"),
        (None, Some(reason)) => format!("void, since {reason}"),
        _ if request.approved_by.is_empty() => request.state.clone(),
        _ => {
            let names = request.approved_by.iter().map(Text::to_string).collect::<Vec<_>>().join(", ");
            match request.state.as_str() {
                "approved" => format!("approved by {names}"),
                _ => format!(
                    "waiting, with {} of {} approvals ({names})",
                    request.approved_by.len(),
                    request.approvals_needed
                ),
            }
        }
    }
}

pub fn list(requests: &[RequestView], json: bool) -> Result<()> {
    let mut out = output::data();
    for request in requests {
        let RequestView { number, user, label, to, files, .. } = request;
        if json {
            format::json_line(&mut out, request)?;
            continue;
        }
        let (time, first) = (format::time(request.time), or_else(files.first().map(|file| &file.path), ""));
        let more = if files.len() > 1 { format!(" and {} more", files.len() - 1) } else { String::new() };
        writeln!(out, "{number} {time} {user} at {label} asks for {first}{more} at {to}: {}", state(request))?;
    }
    if requests.is_empty() && !json {
        writeln!(out, "There are no requests for you to see.")?;
    }
    Ok(out.flush()?)
}

/// `reviews` has an entry for each file, or none.
pub fn one(request: &RequestView, reviews: &[FileReview], json: bool) -> Result<()> {
    if json {
        let (mut out, mut object) = (output::data(), serde_json::to_value(request)?);
        for (index, review) in reviews.iter().enumerate() {
            for (name, value) in serde_json::to_value(review)?.as_object().into_iter().flatten() {
                object["files"][index][name] = value.clone();
            }
        }
        format::json_line(&mut out, &object)?;
        return Ok(out.flush()?);
    }
    let (mut out, RequestView { number, user, label, to, reason, .. }) = (output::stdout(), request);
    writeln!(out, "{STRONG}Request {number}{STRONG:#} is {}", state(request))?;
    writeln!(out, "{user} asked at {label}, on {}, for a release to {to}.", format::time(request.time))?;
    writeln!(out, "Reason: {reason}")?;
    for (index, file) in request.files.iter().enumerate() {
        writeln!(out, "\n{STRONG}{}{STRONG:#} ({}, {} bytes)", file.path, file.label, file.size)?;
        reviews.get(index).map_or(Ok(()), |review| file_review(&mut out, review, file.size))?;
    }
    Ok(out.flush()?)
}

fn file_review(out: &mut impl Write, review: &FileReview, size: u64) -> Result<()> {
    let commands =
        |lines: &[Text]| lines.iter().map(|line| format!("`{}`", shortened(line, 300))).collect::<Vec<_>>().join(", ");
    for finding in &review.findings {
        writeln!(out, "  {CAUTION}Finding:{CAUTION:#} {finding}")?;
    }
    if review.has_hidden_content {
        writeln!(
            out,
            "  {CAUTION}It has xattrs, holes or inode flags,{CAUTION:#} which are not shown and are lowered too."
        )?;
    }
    if !review.commands.is_empty() {
        writeln!(out, "  Written by {}", commands(&review.commands))?;
    }
    for source in &review.sources {
        let through =
            if source.commands.is_empty() { String::new() } else { format!(" through {}", commands(&source.commands)) };
        writeln!(out, "  From {} ({}){through}", source.path, or_else(source.label.as_ref(), "no label"))?;
    }
    if review.has_more_sources {
        writeln!(out, "  From more sources, which the officer can list with `mls trace`")?;
    }
    let start = review.start.bytes();
    if start.contains(&0) {
        return Ok(writeln!(out, "  It is not text. To look at it, open it in a session.")?);
    }
    let mut shown = 0;
    for line in start.split_inclusive(|&byte| byte == b'\n').take(MAX_LINES) {
        shown += line.len() as u64;
        writeln!(out, "  | {}", Text::new(line.strip_suffix(b"\n").unwrap_or(line)))?;
    }
    if shown < size {
        writeln!(out, "  {CAUTION}{} more bytes follow.{CAUTION:#} To read them, open it in a session.", size - shown)?;
    }
    Ok(())
}

pub fn approval(request: &RequestView, released: Option<Released>) -> Result<()> {
    let (mut out, Released { lowered, hiding, errors }) = (output::stdout(), released.unwrap_or_default());
    writeln!(out, "Request {} is {}.", request.number, state(request))?;
    for (name, to) in lowered {
        writeln!(out, "{name} is lowered to {to}")?;
    }
    for (name, label) in hiding {
        writeln!(out, "{name} stays at {label}, and hides what is in it: the officer can lower it with `mls label`")?;
    }
    out.flush()?;
    errors.into_iter().next().map_or(Ok(()), Err)
}
