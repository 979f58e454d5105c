//! One connection. Many statements go out in one write, so they cost one round trip.
//!
//! After an error the server skips the rest of them. A `COMMIT` can so follow the statements that it depends on.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use postgres_protocol::IsNull;
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;

use super::call::{Call, Cells, Reply};
use super::faults::{Complaint, Fault};
use super::socket::Socket;
use crate::sql::postgres::reports::CAPTURED;

/// With more prepared statements than this, all are dropped.
const MOST_PREPARED: usize = 4000;

/// A statement's text, and the types of its parameters.
type Signature = (Arc<str>, Vec<u32>);

pub(super) struct Wire {
    pub socket: Socket,
    received: BytesMut,
    pub unsent: BytesMut,
    prepared: foldhash::HashMap<Signature, String>,
    names_given: u64,
    /// A notification has come.
    pub is_notified: bool,
    /// A count of the waits for an answer.
    pub round_trips: u64,
}

/// The types of a statement's parameters, and the names of its columns.
pub(super) struct Description {
    pub params: Vec<u32>,
    pub columns: Vec<String>,
}

fn unsendable() -> Fault {
    let message = "PostgreSQL takes no NUL in a statement, and at most 32,767 parameters".to_owned();
    Fault::Refused(Complaint { code: "22021".to_owned(), message, ..Complaint::default() }.into())
}

impl Wire {
    pub fn new(socket: Socket) -> Self {
        Self {
            socket,
            received: BytesMut::new(),
            unsent: BytesMut::new(),
            prepared: Default::default(),
            names_given: 0,
            is_notified: false,
            round_trips: 0,
        }
    }

    pub fn send(&mut self) -> io::Result<()> {
        self.round_trips += 1;
        let sent = self.socket.send(&self.unsent);
        self.unsent.clear();
        sent
    }

    pub fn receive(&mut self) -> io::Result<Message> {
        loop {
            if let Some(message) = Message::parse(&mut self.received)? {
                self.is_notified |= matches!(message, Message::NotificationResponse(_));
                return Ok(message);
            }
            let mut buffer = [0; 16 * 1024];
            match self.socket.read(&mut buffer) {
                Ok(0) => {
                    return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the server has closed the connection"));
                }
                Ok(count) => self.received.extend_from_slice(&buffer[..count]),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Between statements: until a notification comes, or the time is over.
    pub fn listen(&mut self, time: Duration) -> Result<(), Fault> {
        if self.is_notified {
            return Ok(());
        }
        self.socket.wait_at_most(Some(time))?;
        let received = self.receive();
        self.socket.wait_at_most(None)?;
        match received {
            Ok(Message::ErrorResponse(body)) => Err(Fault::Lost(Complaint::read(body.fields())?.message)),
            Err(error) if !matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut) => {
                Err(error.into())
            }
            _ => Ok(()),
        }
    }

    /// Reads to the end of the server's answer, and gives its error, if any.
    fn answer(&mut self, mut visit: impl FnMut(Message) -> io::Result<()>) -> Result<(), Fault> {
        self.send()?;
        let mut outcome = Ok(());
        loop {
            match self.receive()? {
                Message::ReadyForQuery(_) => return outcome,
                Message::ErrorResponse(body) => match Complaint::read(body.fields())? {
                    complaint if complaint.is_fatal => return Err(Fault::Lost(complaint.message)),
                    complaint => outcome = Err(Fault::Refused(complaint.into())),
                },
                Message::CopyInResponse(_) => {
                    return Err(Fault::Lost("`COPY FROM STDIN` has nothing to read".to_owned()));
                }
                other => visit(other)?,
            }
        }
    }

    /// The statements are prepared anew when they next run.
    pub fn forget_statements(&mut self) {
        for (_, name) in self.prepared.drain() {
            // A name of ours has no NUL.
            let _ = frontend::close(b'S', &name, &mut self.unsent);
        }
    }

    /// `unconfirmed` gets an entry if the server is to parse it, with the signature if it is to keep it too.
    fn write(&mut self, call: &Call, unconfirmed: &mut VecDeque<Option<Signature>>) -> Option<()> {
        let signature = (call.sql.clone(), Vec::from_iter(call.params.iter().map(|param| param.oid)));
        let (name, parsed) = match self.prepared.get(&signature).filter(|_| call.is_kept) {
            Some(name) => (name.clone(), None),
            None => {
                self.names_given += 1;
                let name = if call.is_kept { format!("dbnet_{}", self.names_given) } else { String::new() };
                tracing::trace!(sql = %call.sql, "prepare");
                frontend::parse(&name, &call.sql, signature.1.iter().copied(), &mut self.unsent).ok()?;
                (name, Some(call.is_kept.then_some(signature)))
            }
        };
        let write_param = |param: &super::call::Param, out: &mut BytesMut| {
            Ok(param
                .text
                .as_ref()
                .inspect(|text| out.extend_from_slice(text.as_bytes()))
                .map_or(IsNull::Yes, |_| IsNull::No))
        };
        frontend::bind("", &name, [], &call.params, write_param, [], &mut self.unsent).ok()?;
        frontend::execute("", 0, &mut self.unsent).ok()?;
        self.prepared.extend(parsed.clone().flatten().map(|signature| (signature, name)));
        unconfirmed.extend(parsed);
        Some(())
    }

    /// `replies` gets one for each call that has run to its end.
    pub fn exchange(&mut self, calls: &[Call], replies: &mut Vec<Reply>) -> Result<(), Fault> {
        if self.prepared.len() > MOST_PREPARED {
            self.forget_statements();
        }
        let (mut unconfirmed, mut is_cut) = (VecDeque::new(), false);
        for call in calls {
            let start = self.unsent.len();
            if self.write(call, &mut unconfirmed).is_none() {
                self.unsent.truncate(start);
                is_cut = true;
                break;
            }
        }
        frontend::sync(&mut self.unsent);
        let (mut reply, first) = (Reply::default(), replies.len());
        let mut outcome = self.answer(|message| {
            match message {
                Message::ParseComplete => drop(unconfirmed.pop_front()),
                Message::DataRow(row) => {
                    let text =
                        |range: std::ops::Range<usize>| String::from_utf8_lossy(&row.buffer()[range]).into_owned();
                    reply.rows.push(Cells(row.ranges().map(|range| Ok(range.map(text))).collect()?));
                }
                Message::NoticeResponse(body) => {
                    let notice = Complaint::read(body.fields())?;
                    reply.captured.extend((notice.code == CAPTURED).then_some(notice.message));
                }
                Message::CommandComplete(_) | Message::EmptyQueryResponse => replies.push(std::mem::take(&mut reply)),
                _ => {}
            }
            Ok(())
        });
        unconfirmed.into_iter().flatten().for_each(|signature| drop(self.prepared.remove(&signature)));
        if let (Err(Fault::Refused(complaint)), Some(call)) = (&mut outcome, calls.get(replies.len() - first)) {
            complaint.statement = call.sql.to_string();
        }
        outcome.and_then(|()| if is_cut { Err(unsendable()) } else { Ok(()) })
    }

    /// Several statements in one text, with no parameters and no result.
    pub fn script(&mut self, sql: &str) -> Result<(), Fault> {
        let start = self.unsent.len();
        frontend::query(sql, &mut self.unsent)
            .map_err(|_| unsendable())
            .inspect_err(|_| self.unsent.truncate(start))?;
        self.answer(|_| Ok(())).map_err(|fault| match fault {
            Fault::Refused(complaint) => Fault::Refused(Complaint { statement: sql.to_owned(), ..*complaint }.into()),
            lost => lost,
        })
    }

    /// The server parses it, and runs nothing.
    pub fn describe(&mut self, sql: &str) -> Result<Description, Fault> {
        let start = self.unsent.len();
        frontend::parse("", sql, [], &mut self.unsent)
            .map_err(|_| unsendable())
            .inspect_err(|_| self.unsent.truncate(start))?;
        frontend::describe(b'S', "", &mut self.unsent)?;
        frontend::sync(&mut self.unsent);
        let mut description = Description { params: Vec::new(), columns: Vec::new() };
        self.answer(|message| {
            match message {
                Message::ParameterDescription(body) => description.params = body.parameters().collect()?,
                Message::RowDescription(body) => {
                    description.columns = body.fields().map(|field| Ok(field.name().to_owned())).collect()?
                }
                _ => {}
            }
            Ok(())
        })?;
        Ok(description)
    }
}

impl Drop for Wire {
    /// Else the server logs that its client has gone without a word.
    fn drop(&mut self) {
        self.unsent.clear();
        frontend::terminate(&mut self.unsent);
        let _ = self.socket.wait_at_most(Some(Duration::ZERO)).and_then(|()| self.send());
    }
}
